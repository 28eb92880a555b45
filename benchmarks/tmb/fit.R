# Rscript fit.R LIBRARY FOLDER: fits the compiled template to FOLDER's files, and writes tmb.txt there.
library(TMB)
arguments <- commandArgs(trailingOnly = TRUE)
dyn.load(dynlib(arguments[1]))
setwd(arguments[2])

sparse <- function(name) Matrix::readMM(paste0(name, ".mtx"))
spde <- list(M0 = sparse("M0"), M1 = sparse("M1"), M2 = sparse("M2"))
X <- as.matrix(read.table("X.txt"))
data <- list(y = scan("y.txt", quiet = TRUE), X = X, Z = sparse("Z"), spde = spde)
init <- read.csv("init.csv")
start <- list(
  log_range = log(init$range),
  log_sd = log(c(init$space, init$years)),
  tweedie = if (is.null(init$power)) numeric(0) else c(qlogis(init$power - 1), log(init$dispersion)),
  beta = numeric(ncol(X)),
  u = numeric(ncol(data$Z))
)

seconds <- system.time({
  model <- MakeADFun(data, start, random = "u", DLL = basename(arguments[1]), silent = TRUE)
  optimum <- nlminb(model$par, model$fn, model$gr, control = list(eval.max = 2000, iter.max = 1000))
  report <- sdreport(model)
})[["elapsed"]]
stopifnot(optimum$convergence == 0, report$pdHess)

# The first row holds the seconds and -log L; each of the others an estimate and its standard error.
rows <- rbind(c(seconds, optimum$objective), cbind(report$value, report$sd))
write.table(rows, "tmb.txt", row.names = FALSE, col.names = FALSE)
