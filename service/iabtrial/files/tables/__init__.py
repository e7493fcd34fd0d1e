"""What every format is read into: decoded text, named columns, rows and cells."""
