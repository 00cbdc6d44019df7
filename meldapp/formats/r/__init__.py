"""The data files of R and WinBUGS."""
