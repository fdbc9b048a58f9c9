# Rscript stan.R MODEL DATA FOLDER METRIC SEED: writes the draws, and the seconds that sampling took.
arguments <- commandArgs(TRUE)
suppressMessages(library(rstan))
built <- file.path(arguments[3], "model.rds")
code <- paste(readLines(arguments[1]), collapse = "\n")
if (numeric_version(stan_version()) < "2.26") code <- gsub("array(\\[[^]]*\\]) ([^;]*);", "\\2\\1;", code) # the older syntax
if (!file.exists(built)) saveRDS(stan_model(model_code = code, boost_lib = if (dir.exists("/usr/include/boost")) "/usr/include"), built)
model <- readRDS(built)
data <- read_rdump(arguments[2])
seconds <- system.time(fit <- sampling(
  model, data, cores = parallel::detectCores(), seed = as.integer(arguments[5]), refresh = 0,
  control = list(metric = arguments[4])
))[["elapsed"]]
write.csv(cbind(as.matrix(fit), seconds), file.path(arguments[3], "draws.csv"), row.names = FALSE)
