# Fits a random intercept and straight lines to each replicate in a folder that accuracy.py wrote.
# Arguments: the folder, the family, and nAGQ. Each line of the output has the coefficients at the times, and then their ses.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
rows <- read.csv("rows")
times <- scan("times", quiet = TRUE)
responses <- as.matrix(read.table("y"))
curves <- kronecker(diag(2), cbind(1, times))

fit <- function(response) {
  rows$y <- response
  model <- glmer(y ~ t + x + x:t + (1 | id), rows, family = arguments[2], nAGQ = as.integer(arguments[3]))
  c(curves %*% fixef(model), sqrt(rowSums((curves %*% as.matrix(vcov(model))) * curves)))
}

write.table(t(apply(responses, 1, fit)), "out", row.names = FALSE, col.names = FALSE)
