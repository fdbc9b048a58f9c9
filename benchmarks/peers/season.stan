// The age classes are data, so each day's hatching and maturing are dot products with earlier arrivals.
data {
  int days; int censuses;
  array[censuses] int day; array[censuses, 3] int count;
  array[2, days] row_vector[days + 1] leaving;
  vector[days] eggs; array[days] int hot;
  real log_peak; vector[3] log_first;
}
parameters {
  real<lower=0> fertility; vector<lower=0, upper=1>[2] adult_survival; real<lower=0> k_max;
  vector<lower=0>[3] initial; real<lower=0> extra_cv;
}
model {
  vector[days + 1] laid; vector[days + 1] hatched; array[days + 1] vector[3] n;
  n[1] = initial; laid[1] = initial[1]; hatched[1] = initial[2];
  for (t in 1:days) {
    real matured = head(leaving[2, t], t) * head(hatched, t);
    hatched[t + 1] = head(leaving[1, t], t) * head(laid, t);
    laid[t + 1] = fertility * eggs[t] * fmax(1 - (n[t, 2] + n[t, 3]) / k_max, 0) * n[t, 3];
    n[t + 1] = [n[t, 1] + laid[t + 1] - hatched[t + 1], n[t, 2] + hatched[t + 1] - matured,
                adult_survival[hot[t] + 1] * n[t, 3] + matured]';
  }
  fertility ~ lognormal(0, 1); adult_survival ~ beta(4, 1.2); k_max ~ lognormal(log_peak, 1);
  initial ~ lognormal(log_first, 1); extra_cv ~ normal(0, 0.7);
  for (i in 1:censuses) count[i] ~ neg_binomial_2(n[day[i] + 1] + 1e-10, inv_square(extra_cv));
}
