/* Lake Erie with 64 members a block, so that the compiler fills the vector registers. */
#include <math.h>
#define BLOCK 64

void recovery(long members, const double *r, const double *event, double *year, double *final) {
#pragma omp parallel for
    for (long first = 0; first < members; first += BLOCK) {
        double nymphs[BLOCK], larvae[BLOCK], diet[BLOCK], since[BLOCK], level[BLOCK];
        for (int i = 0; i < BLOCK; i++) {
            nymphs[i] = 1, larvae[i] = 1000, diet[i] = 0, since[i] = 1;
            level[i] = 175 + sqrt(175 * 175 + (2.6 - 13) * 350 / r[first + i]) - 0.5;
        }
        for (int t = 0; t < 100; t++) {
            double clean = 1 - 0.5 * fmax(1 - t / 20.0, 0);
#pragma omp simd
            for (int i = 0; i < BLOCK; i++) {
                double n = nymphs[i], c = larvae[i], f = n > 100 ? fmax(diet[i], 0.01) : diet[i];
                double grown = n * (1 + r[first + i] * (clean - n / 350) - 1e-4 * c) + 2.6 - 13 * f;
                larvae[i] = fmax(c * (1.001 - 1e-5 * c - 1e-3 * n) - 13 * (1 - f), 0);
                nymphs[i] = event[first + i] == t ? 0.1 * n : fmax(grown, 0);
                diet[i] = f + 0.6 * f * (1 - f);
                since[i] = nymphs[i] < level[i] ? t + 2 : since[i];
            }
        }
        for (int i = 0; i < BLOCK; i++) year[first + i] = since[i], final[first + i] = nymphs[i];
    }
}
