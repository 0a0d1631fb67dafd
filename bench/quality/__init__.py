"""Solution quality on BBOB and CEC 2017, against other optimisers."""
