"""What `python -m train --check` finds in a problem before it is trained."""
