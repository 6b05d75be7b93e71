"""Siemens raw data (twix, .dat) of the VB, VD, VE and XA lines, through twixtools (the extra `twix`)."""
