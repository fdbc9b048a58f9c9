/* Bootstrap filters of the Ricker model on the log scale, in short loops that the compiler can vectorise. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* The SplitMix64 hash of a counter, so that no draw waits for another. */
static inline uint64_t bits(uint64_t key, uint64_t counter) {
    uint64_t z = key + counter * 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}

/* The top 52 bits as a number strictly between 0 and 1. AVX2 has no conversion from 64-bit integers. */
static inline double uniform(uint64_t z) {
    union { uint64_t bits; double value; } from_one_to_two = {z >> 12 | 0x3ff0000000000001};
    return from_one_to_two.value - 1;
}

/* Box-Muller. The sine comes from the cosine and a spare bit: GCC would join `sin` and `cos` in a scalar call. */
static void normals(uint64_t key, int pairs, double sd, double *restrict out) {
    for (long i = 0; i < pairs; i++) {
        uint64_t z = bits(key, pairs + i);
        double radius = sd * sqrt(-2 * log(uniform(bits(key, i)))), cosine = cos(M_PI * uniform(z));
        out[i] = radius * cosine;
        out[pairs + i] = copysign(radius * sqrt(fmax(1 - cosine * cosine, 0)), uniform(z << 63) - 0.25);
    }
}

/* Systematic resampling without a branch: count the particles whose offspring end before each place. */
static void resample(int n, double offset, double scale, double *restrict weight, int *restrict parent,
                     const double *restrict from, double *restrict to) {
    double sum = 0;
    for (int i = 0; i < n; i++) weight[i] = sum += weight[i];
    memset(parent, 0, (n + 2) * sizeof *parent);
    for (int i = 0; i < n - 1; i++) parent[(int)(weight[i] * scale + offset)] = i + 1;
    for (int i = 0, last = 0; i < n; i++) {
        last = parent[i] > last ? parent[i] : last;
        to[i] = from[last];
    }
}

/* Each filter's log-likelihood, without the counts' factorials. */
void ricker(int n, int filters, uint64_t seed, int times, const double *count, double initial, double r, double sigma,
            double phi, double *log_likelihood) {
#pragma omp parallel
    {
        /* `kept` and `moved` are log N - N, which is all that the next step needs of a particle. */
        double *kept = malloc(4 * (n + 1L) * sizeof *kept);
        double *moved = kept + n + 1, *noise = moved + n + 1, *weight = noise + n + 1;
        int *parent = malloc((n + 2L) * sizeof *parent);
#pragma omp for schedule(dynamic)
        for (int filter = 0; filter < filters; filter++) {
            uint64_t key = bits(bits(seed, 1), filter);
            double log_r = log(r), total = count[0] * log(phi * initial) - phi * initial;
            for (int i = 0; i < n; i++) kept[i] = log(initial) - initial;
            for (int t = 1; t < times; t++) {
                double y = count[t], peak = -1e300, sum = 0;
                normals(bits(key, 2 * t), (n + 1) / 2, sigma, noise);
#pragma omp simd reduction(max : peak)
                for (int i = 0; i < n; i++) {
                    double x = log_r + kept[i] + noise[i], size = exp(x);
                    moved[i] = x - size, weight[i] = y * x - phi * size;
                    peak = fmax(peak, weight[i]);
                }
                /* The floor keeps libmvec off its scalar path for underflow. */
#pragma omp simd reduction(+ : sum)
                for (int i = 0; i < n; i++) sum += weight[i] = exp(fmax(weight[i] - peak, -700));
                total += peak + log(sum / n) + y * log(phi);
                resample(n, uniform(bits(key, 2 * t + 1)), n / sum, weight, parent, moved, kept);
            }
            log_likelihood[filter] = total;
        }
        free(kept), free(parent);
    }
}
