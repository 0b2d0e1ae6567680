"""A fit for people to read: the summary, the figures and the principal components."""
