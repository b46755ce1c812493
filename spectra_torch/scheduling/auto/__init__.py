"""Private: the search behind the method `auto`. Start at search.py."""
