"""Model files, tables and NetCDF archives."""
