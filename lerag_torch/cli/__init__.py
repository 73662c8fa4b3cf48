"""The `lerag` command. Modules import torch only once a command runs."""
