"""The arrays of one study, as users give them and as the criteria read them."""
