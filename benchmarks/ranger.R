# Fits ranger on the table in a folder, and writes seconds, estimates and standard errors there.
# Arguments: folder, columns, trees, k, mtry, min_samples_split, threads, seed, methods...
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
numbers <- as.list(as.numeric(arguments[2:8]))
names(numbers) <- c("columns", "trees", "k", "mtry", "split", "threads", "seed")
suppressPackageStartupMessages(library(ranger))

read_doubles <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
read_table <- function(name) {
  as.data.frame(matrix(read_doubles(name), ncol = numbers$columns, byrow = TRUE))
}
x <- read_table("x")
y <- read_doubles("y")
points <- read_table("points")

# ranger does not split a node of min.node.size rows or fewer.
fit_seconds <- system.time(forest <- ranger(
  x = x, y = y, num.trees = numbers$trees, mtry = numbers$mtry, min.node.size = numbers$split - 1,
  replace = FALSE, sample.fraction = (numbers$k + 0.5) / nrow(x), keep.inbag = TRUE,
  oob.error = FALSE, num.threads = numbers$threads, seed = numbers$seed + 1, verbose = FALSE
))[["elapsed"]]
for (method in arguments[-(1:8)]) {
  seconds <- system.time(result <- suppressWarnings(predict(
    forest, points, type = "se", se.method = method, num.threads = numbers$threads
  )))[["elapsed"]]
  writeBin(c(fit_seconds + seconds, result$predictions, result$se), file.path(folder, method))
}
