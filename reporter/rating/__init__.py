"""The rules that turn usage into money. Pure, and shared by the Worker and the commands."""
