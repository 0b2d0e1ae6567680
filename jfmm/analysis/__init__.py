"""One data set, from a data frame to a `Fit`.

Private: the public names are those that `jfmm` exports.
"""
