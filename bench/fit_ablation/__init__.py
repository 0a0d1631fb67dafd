"""What each rule of the search for a fit is worth, on the tuning problems."""
