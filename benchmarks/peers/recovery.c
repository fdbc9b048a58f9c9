/* Lake Erie with 64 members a block, so that the compiler fills the vector registers.
   It draws its own parameters, and counts the results into bins as it goes, so that nothing is sorted. */
#include <math.h>
#include <stdint.h>
#define BLOCK 64
#define YEARS 100
#define BINS 4096 /* of the final density, each 0.1 wide */

static inline double uniform(uint64_t position) { /* SplitMix64 */
    uint64_t z = position * 0x9E3779B97F4A7C15;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    return (int64_t)((z ^ z >> 31) >> 11) * 0x1p-53;
}

static inline void run(const double *r, const double *event, double *since, double *nymphs) {
    double larvae[BLOCK], diet[BLOCK], level[BLOCK];
    for (int i = 0; i < BLOCK; i++) {
        nymphs[i] = 1, larvae[i] = 1000, diet[i] = 0, since[i] = 1;
        level[i] = 175 + sqrt(175 * 175 + (2.6 - 13) * 350 / r[i]) - 0.5;
    }
    for (int t = 0; t < YEARS; t++) {
        double clean = 1 - 0.5 * fmax(1 - t / 20.0, 0);
#pragma omp simd
        for (int i = 0; i < BLOCK; i++) {
            double n = nymphs[i], c = larvae[i], f = n > 100 ? fmax(diet[i], 0.01) : diet[i];
            double grown = n * (1 + r[i] * (clean - n / 350) - 1e-4 * c) + 2.6 - 13 * f;
            larvae[i] = fmax(c * (1.001 - 1e-5 * c - 1e-3 * n) - 13 * (1 - f), 0);
            nymphs[i] = event[i] == t ? 0.1 * n : fmax(grown, 0);
            diet[i] = f + 0.6 * f * (1 - f);
            since[i] = nymphs[i] < level[i] ? t + 2 : since[i];
        }
    }
}

/* `years` has YEARS + 2 counts, `densities` BINS, and `moments` the final density's sum and sum of squares. */
void recovery(long members, long *years, long *densities, double *moments) {
#pragma omp parallel for reduction(+ : years[: YEARS + 2], densities[:BINS], moments[:2])
    for (long first = 0; first < members; first += BLOCK) {
        double r[BLOCK], event[BLOCK], since[BLOCK], nymphs[BLOCK];
        for (int i = 0; i < BLOCK; i++) {
            r[i] = 0.3 + 0.9 * uniform(2 * (first + i) + 1);
            event[i] = floor(20 * uniform(2 * (first + i) + 2));
        }
        run(r, event, since, nymphs);
        for (int i = 0; i < BLOCK; i++) {
            years[(int)since[i]]++, densities[(int)fmin(10 * nymphs[i], BINS - 1)]++;
            moments[0] += nymphs[i], moments[1] += nymphs[i] * nymphs[i];
        }
    }
}
