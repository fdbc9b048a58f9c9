# Rscript tmb.R FOLDER: builds its model.cpp once, fits its series.txt, and writes the estimates and times to fit.csv.
arguments <- commandArgs(TRUE)
suppressMessages(library(TMB))
setwd(arguments[1])
if (!file.exists("built.rds")) {
  seconds <- system.time(compile("model.cpp", "-O3", safebounds = FALSE, framework = "TMBad"))[["elapsed"]]
  saveRDS(seconds, "built.rds")
}
dyn.load(dynlib("model"))
y <- scan("series.txt", quiet = TRUE)
fit <- function() {
  start <- list(logs = c(-2, 0, 6.5, log(0.2), log(0.2)), x = y)
  model <- MakeADFun(list(y = y), start, random = "x", DLL = "model", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr)
  report <- sdreport(model)
  stopifnot(best$convergence == 0, report$pdHess)
  data.frame(log = best$par, log_se = sqrt(diag(report$cov.fixed)), maximum = -best$objective)
}
invisible(fit()) # the first fit also loads R's sparse matrix methods
seconds <- system.time(found <- fit())[["elapsed"]]
write.csv(cbind(found, seconds, build_seconds = readRDS("built.rds")), "fit.csv", row.names = FALSE)
