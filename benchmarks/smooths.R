# mgcv's fits for smooths.py: Rscript smooths.R FOLDER TERMS
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
path <- function(name) file.path(arguments[1], name)

read_rows <- function(name) {
  table <- read.csv(path(name))
  rows <- list(t = table$t, z = table$z, id = factor(table$id))
  X <- as.matrix(table[startsWith(names(table), "X")])
  weights <- c(0.5, rep(1, ncol(X) - 2), 0.5) / (ncol(X) - 1)
  rows$X <- sweep(X, 2, weights, "*")
  rows$S <- matrix(seq(0, 1, length.out = ncol(X)), nrow(X), ncol(X), byrow = TRUE)
  rows
}

rows <- read_rows("rows")
new <- read_rows("new")
new$id <- factor(new$id, levels(rows$id))
model <- as.formula(paste("y ~", arguments[2], "+ s(t, id, bs = 'fs', k = 6, m = 2)"))
responses <- as.matrix(read.table(path("y")))
results <- apply(responses, 1, function(y) {
  rows$y <- y
  seconds <- system.time(fit <- suppressWarnings(bam(model, data = rows, discrete = TRUE)))[["elapsed"]]
  X <- predict(fit, new, type = "lpmatrix", exclude = "s(t,id)", discrete = FALSE)
  c(X %*% coef(fit), sqrt(rowSums((X %*% vcov(fit, unconditional = TRUE)) * X)), seconds)
})
write.table(t(results), path("out"), row.names = FALSE, col.names = FALSE)
