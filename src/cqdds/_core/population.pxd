"""What later modules may cimport from `population`: nothing.

They know its searches only as subclasses of `Search`. This file must exist so that the
files of `population` can name what they use of each other.
"""
