"""The mathematics, on arrays. Private: the public names are those that `jfmm` exports."""
