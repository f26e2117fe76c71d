"""The commands, with a file for each heading of `qrjax --help`."""
