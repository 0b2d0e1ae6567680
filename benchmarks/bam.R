# Fits each replicate in a folder that peers.py wrote. The first fit warms up.
suppressMessages(library(mgcv))
setwd(commandArgs(trailingOnly = TRUE)[1])
read_points <- function(file) transform(read.table(file, col.names = c("t", "id", "x")), id = factor(id))
rows <- read_points("rows")
targets <- read_points("targets")
responses <- as.matrix(read.table("y"))
k <- min(20, length(unique(rows$t)))
ks <- min(max(floor(0.6 * median(table(rows$id))), 6), 16, k)

fit <- function(response) {
  rows$y <- response
  model <- suppressWarnings(bam(
    y ~ s(t, k = k) + s(t, by = x, k = k) + s(t, id, bs = "fs", k = ks, m = 2), data = rows, discrete = TRUE
  ))
  X <- predict(model, targets, type = "lpmatrix")
  c(X %*% coef(model), rowSums((X %*% vcov(model, unconditional = TRUE)) * X))
}

invisible(fit(responses[1, ]))
seconds <- system.time(out <- t(apply(responses, 1, fit)))[["elapsed"]]
write.table(out, "out", row.names = FALSE, col.names = FALSE)
write(seconds, "seconds")
