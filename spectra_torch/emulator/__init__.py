"""Private: a job's real packets, over an emulated fabric.

launcher.py makes a test host for each rack (hosts.py, namespaces.py) and starts the forwarder between them.
The controller reaches the forwarder through backend.py, with the messages of messages.py.
"""
