"""A forest's trees in the forms that other libraries take."""
