"""What every other layer uses: input checks, typed settings, tables of choices and files."""
