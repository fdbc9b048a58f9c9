# Rscript jags.R MODEL DATA OUT CHAINS WARMUP DRAWS SEED: writes the draws, and the seconds that the chains took.
arguments <- commandArgs(TRUE)
suppressMessages(library(rjags))
source(arguments[2], local = data <- new.env())
data <- as.list(data)
sizes <- setNames(as.list(as.integer(arguments[4:7])), c("chains", "warmup", "draws", "seed"))
chain <- function(number) {
  seed <- sizes$seed * sizes$chains + number
  set.seed(seed)
  start <- list(
    x = data$y, log_r = rnorm(1, data$prior_r[1], 0.3), log_theta = rnorm(1, data$prior_theta[1], 0.3),
    log_K = rnorm(1, data$prior_K[1], 0.3), process_sd = runif(1, 0.1, 0.3), sigma = runif(1, 0.1, 0.3),
    .RNG.name = "base::Mersenne-Twister", .RNG.seed = seed
  )
  model <- jags.model(arguments[1], data, start, n.adapt = sizes$warmup %/% 2, quiet = TRUE)
  update(model, sizes$warmup %/% 2, progress.bar = "none")
  as.matrix(coda.samples(model, c("r", "theta", "K", "process_sd", "sigma"), sizes$draws, progress.bar = "none"))
}
seconds <- system.time(chains <- parallel::mclapply(seq_len(sizes$chains), chain, mc.cores = sizes$chains))[["elapsed"]]
for (draws in chains) if (!is.matrix(draws)) stop("a chain failed: ", draws)
write.csv(cbind(do.call(rbind, chains), seconds), arguments[3], row.names = FALSE)
