data { int times; array[times, 4] int count; vector[2] log_peak; vector[4] log_first; vector[2] loss_scale; }
parameters {
  vector<lower=0, upper=2>[2] r; vector<lower=0>[2] K; vector<lower=0>[2] competition;
  vector<lower=0>[4] initial; real<lower=0> extra_cv;
}
model {
  vector[4] n = initial; vector[4] rate = append_row(r, r); vector[4] capacity = append_row(K, K);
  r ~ normal(0.6, 0.6); K ~ lognormal(log_peak, 1); competition ~ normal(0, loss_scale);
  initial ~ lognormal(log_first, 1); extra_cv ~ normal(0, 0.7);
  for (t in 1:times) {
    vector[4] loss = [0, 0, competition[1] * n[4], competition[2] * n[3]]';
    count[t] ~ neg_binomial_2(n + 1e-10, inv_square(extra_cv));
    n += n .* (rate .* (1 - n ./ capacity) - loss);
    for (i in 1:4) n[i] = fmax(n[i], 0);
  }
}
