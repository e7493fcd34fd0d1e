"""Charts and printable reports, shared by the console and the command line."""
