/* The EV likelihood in float32, with the library's own tricks: participants in vector lanes (pad them to 32),
   three exponentials a softmax, and one logarithm in 33 trials. */
#include <math.h>

void log_likelihood(int points, int people, int trials, const float *w, const float *a, const float *c,
                    const int *choice, const float *gain, const float *loss, float *out) {
#pragma omp parallel for
  for (int i = 0; i < points; i++) {
    float v0[people], v1[people], v2[people], v3[people], sum[people], product[people];
    for (int s = 0; s < people; s++) v0[s] = v1[s] = v2[s] = v3[s] = sum[s] = 0, product[s] = 4;
    for (int t = 0; t < trials - 1; t++) {
      float log_time = logf((t + 1) / 10.f);
#pragma omp simd
      for (int s = 0; s < people; s++) {
        int at = t * people + s, own = i * people + s, deck = choice[at], next = choice[at + people];
        float u = gain[at] + w[own] * (loss[at] - gain[at]), rate = a[own];
        float x0 = v0[s] += (deck == 0 ? rate : 0) * (u - v0[s]), x1 = v1[s] += (deck == 1 ? rate : 0) * (u - v1[s]);
        float x2 = v2[s] += (deck == 2 ? rate : 0) * (u - v2[s]), x3 = v3[s] += (deck == 3 ? rate : 0) * (u - v3[s]);
        float theta = expf((4 * c[own] - 2) * log_time);
        float first = fmaxf(x0, x1), second = fmaxf(x2, x3), best = fmaxf(first, second);
        sum[s] += theta * ((next == 0) * x0 + (next == 1) * x1 + (next == 2) * x2 + (next == 3) * x3 - best);
        product[s] *= 1 + expf(theta * (fminf(x0, x1) - best)) + expf(theta * (fminf(x2, x3) - best)) +
                      expf(theta * (fminf(first, second) - best));
      }
      if (t % 33 == 32)
        for (int s = 0; s < people; s++) sum[s] -= logf(product[s]), product[s] = 1;
    }
    for (int s = 0; s < people; s++) out[i * people + s] = sum[s] - logf(product[s]);
  }
}
