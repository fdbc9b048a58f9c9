// The joint negative log density of log sizes `x` and their measurements `y`. The first size has a flat prior.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
    DATA_VECTOR(y);
    PARAMETER_VECTOR(logs);  // of r, theta, K, process_sd and sigma
    PARAMETER_VECTOR(x);
    vector<Type> natural = exp(logs), before = x.head(x.size() - 1), after = x.tail(x.size() - 1);
    vector<Type> crowding = natural[1] * (before - logs[2]);
    vector<Type> expected = before + natural[0] * (Type(1) - exp(crowding));
    return -dnorm(after, expected, natural[3], true).sum() - dnorm(y, x, natural[4], true).sum();
}
