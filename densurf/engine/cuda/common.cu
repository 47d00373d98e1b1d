// What every kernel may use. No kernel has atomics, so a run repeats to the last bit.

typedef long long Index;

const unsigned WARP = 32;
const unsigned WHOLE_WARP = 0xffffffff;

// The sum of a value over a team of threads, given to each of them. A team is a thread, a warp or a block.
__device__ __forceinline__ double team_sum(double value, unsigned team) {
    if (team == 1) return value;
    for (unsigned gap = WARP / 2; gap > 0; gap /= 2) value += __shfl_xor_sync(WHOLE_WARP, value, gap);
    if (team == WARP) return value;

    __shared__ double of_warps[WARP];
    __syncthreads();  // An earlier sum may still be being read.
    if (threadIdx.x % WARP == 0) of_warps[threadIdx.x / WARP] = value;
    __syncthreads();
    double total = 0.0;
    for (unsigned warp = 0; warp < team / WARP; ++warp) total += of_warps[warp];
    return total;
}

// For x > 0, by Stirling's series. Gamma(x + 1) = x Gamma(x) first carries x to where six terms are enough.
__device__ inline double digamma(double x) {
    if (x < 0.0) return nan("");
    double product = 1.0, derivative = 0.0;
    for (; x < 12.0; x += 1.0) {
        derivative = derivative * x + product;
        product *= x;
    }
    const double w = 1.0 / (x * x);
    const double tail =
        1.0 / 12 - w * (1.0 / 120 - w * (1.0 / 252 - w * (1.0 / 240 - w * (1.0 / 132 - w * (691.0 / 32760)))));
    return log(x) - 0.5 / x - w * tail - derivative / product;
}
