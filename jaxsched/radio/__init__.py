"""Air interfaces: the contract that each keeps (`base.py`), and a folder for each with its allocation."""
