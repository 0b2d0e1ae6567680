# mgcv's p-values for inference.py: Rscript inference.R FOLDER
suppressMessages(library(mgcv))
path <- function(name) file.path(commandArgs(TRUE)[1], name)
rows <- read.csv(path("rows"))
rows$id <- factor(rows$id)
p <- apply(as.matrix(read.table(path("y"))), 1, function(y) {
  rows$y <- y
  model <- y ~ s(t, k = 20) + s(t, by = x, k = 20) + s(t, id, bs = "fs", k = 6, m = 2)
  summary(suppressWarnings(bam(model, data = rows, discrete = TRUE)), re.test = FALSE)$s.pv[2]
})
write(p, path("out"), 1)
