"""Private: circuits that stay up while several rounds pass. options.py gathers them for the planner.

direct.py has those that give every pair its own circuit. Where racks relay or a packet network helps, stretches.py
says which rounds to fit circuits to, and tables.py routes over them.
"""
