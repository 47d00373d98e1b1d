// Sparse Cholesky factors, with a block of threads to each member. pattern.py describes the tables.
//
// A factor is (members, entries). The block takes its columns in turn, and shares out the work of each. With
// `in_shared` it works on a copy in shared memory.

#define PAIR_TABLES const int *origins, const int *shifts, const int *places
#define COLUMN_TABLES Index size, Index entries, const int *diagonal, const int *diagonal_slots, const int *below

extern __shared__ double shared[];

struct Pattern {
    int size;
    const int *diagonal, *diagonal_slots, *below, *origins, *shifts, *places;

    // The position of the entry in the rows of two slots of one supernode, the first not after the second.
    __device__ int position(int first, int second) const { return origins[first] + places[shifts[first] + second]; }
};

__device__ __forceinline__ void copy(double* to, const double* from, Index count) {
    for (int at = threadIdx.x; at < count; at += blockDim.x) to[at] = from[at];
    __syncthreads();
}

// Right-looking elimination in `work`, then each column over the root of its pivot in `lower`, which may be
// the same. A column is scaled only at the end, so that its step needs one barrier. Returns log|H|.
__device__ __forceinline__ double eliminate(const Pattern& pattern, double* work, double* lower) {
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP, warps = blockDim.x / WARP;
    for (int k = 0; k < pattern.size; ++k) {
        const double* column = work + pattern.diagonal[k];
        const int slot = pattern.diagonal_slots[k], below = pattern.below[k];
        const double reciprocal = 1.0 / column[0];
#pragma unroll 1
        for (int j = 1 + warp; j <= below; j += warps) {
            const double multiplier = column[j] * reciprocal;
#pragma unroll 1
            for (int i = j + lane; i <= below; i += WARP)
                work[pattern.position(slot + j, slot + i)] -= column[i] * multiplier;
        }
        __syncthreads();
    }

    double total = 0.0;
    for (int k = threadIdx.x; k < pattern.size; k += blockDim.x) total += log(work[pattern.diagonal[k]]);
    __syncthreads();
    for (int k = warp; k < pattern.size; k += warps) {
        const int start = pattern.diagonal[k];
        const double scale = 1.0 / sqrt(work[start]);
        __syncwarp();
#pragma unroll 1
        for (int i = lane; i <= pattern.below[k]; i += WARP) lower[start + i] = work[start + i] * scale;
    }
    return team_sum(total, blockDim.x);
}

// In place. The log determinant is NaN for a member that is not positive definite.
extern "C" __global__ void factorise(COLUMN_TABLES, PAIR_TABLES, Index in_shared, double* matrices,
                                     double* log_determinants) {
    const Pattern pattern = {(int)size, diagonal, diagonal_slots, below, origins, shifts, places};
    double* matrix = matrices + blockIdx.x * entries;
    if (in_shared) copy(shared, matrix, entries);
    // Two calls, so that the compiler knows which memory each of them uses.
    const double total = in_shared ? eliminate(pattern, shared, matrix) : eliminate(pattern, matrix, matrix);
    if (threadIdx.x == 0) log_determinants[blockIdx.x] = isfinite(total) ? total : nan("");
}

// The threads to each row of a step of the inverse. A column has about a quarter as many rows as a block has threads.
const unsigned SHARERS = 4;

// Takahashi's recursion, which turns L into H^-1 on its pattern, from the last column back.
__device__ __forceinline__ void recede(const Pattern& pattern, double* work, double* products) {
    for (int k = pattern.size - 1; k >= 0; --k) {
        double* column = work + pattern.diagonal[k];
        const int slot = pattern.diagonal_slots[k], below = pattern.below[k];
        // Whole warps go round this loop together, as they must for a shuffle.
        for (int first = 1 + threadIdx.x / WARP * (WARP / SHARERS); first <= below; first += blockDim.x / SHARERS) {
            const int i = first + threadIdx.x % WARP / SHARERS;
            double total = 0.0;
#pragma unroll 2
            for (int j = 1 + threadIdx.x % SHARERS; j <= (i <= below ? below : 0); j += SHARERS)
                total += work[pattern.position(slot + min(i, j), slot + max(i, j))] * column[j];
            for (int gap = SHARERS / 2; gap > 0; gap /= 2) total += __shfl_xor_sync(WHOLE_WARP, total, gap);
            if (i <= below && threadIdx.x % SHARERS == 0) products[i] = total;
        }
        __syncthreads();
        if (threadIdx.x < WARP) {
            const double reciprocal = 1.0 / column[0];
            double quadratic = 0.0;
#pragma unroll 1
            for (int i = 1 + threadIdx.x; i <= below; i += WARP) {
                quadratic += column[i] * products[i];
                column[i] = -products[i] * reciprocal;
            }
            quadratic = team_sum(quadratic, WARP);
            __syncwarp();
            if (threadIdx.x == 0) column[0] = (1.0 + quadratic) * reciprocal * reciprocal;
        }
        __syncthreads();
    }
}

// Shared memory begins with room for the `tallest` column.
extern "C" __global__ void invert(COLUMN_TABLES, PAIR_TABLES, Index in_shared, Index tallest,
                                  const double* factors, double* inverses) {
    const Pattern pattern = {(int)size, diagonal, diagonal_slots, below, origins, shifts, places};
    const double* lower = factors + blockIdx.x * entries;
    double* inverse = inverses + blockIdx.x * entries;
    if (in_shared) {
        copy(shared + tallest, lower, entries);
        recede(pattern, shared + tallest, shared);
        copy(inverse, shared + tallest, entries);
    } else {
        copy(inverse, lower, entries);
        recede(pattern, inverse, shared);
    }
}

// out (members, size) = H^-1 b. With a `factor_step` of 0 one factor serves all. The permuted values are in
// shared memory, unless `spare` (members, size) is given for them.
extern "C" __global__ void solve(COLUMN_TABLES, const int* rows, const int* order, const double* factors,
                                 Index factor_step, const double* b, Index b_member, Index b_entry,
                                 double* spare, double* out) {
    const double* lower = factors + blockIdx.x * factor_step;
    double* x = spare ? spare + blockIdx.x * size : shared;
    for (int k = threadIdx.x; k < size; k += blockDim.x) x[k] = b[blockIdx.x * b_member + order[k] * b_entry];
    __syncthreads();

    // Each x[k] is left times its pivot, as other threads may still be reading it.
    for (int k = 0; k < size; ++k) {
        const double* column = lower + diagonal[k];
        const int* own_rows = rows + diagonal_slots[k];
        const double value = x[k] / column[0];
#pragma unroll 1
        for (int i = 1 + threadIdx.x; i <= below[k]; i += blockDim.x) x[own_rows[i]] -= value * column[i];
        __syncthreads();
    }
    for (int k = size - 1; k >= 0; --k) {
        const double* column = lower + diagonal[k];
        const int* own_rows = rows + diagonal_slots[k];
        double total = 0.0;
#pragma unroll 1
        for (int i = 1 + threadIdx.x; i <= below[k]; i += blockDim.x) total += x[own_rows[i]] * column[i];
        total = team_sum(total, blockDim.x);
        if (threadIdx.x == 0) x[k] = (x[k] / column[0] - total) / column[0];
        __syncthreads();
    }
    for (int k = threadIdx.x; k < size; k += blockDim.x) out[blockIdx.x * size + order[k]] = x[k];
}

// These two go between a factor and `squares` (members, count, count), which are symmetric on the `count` rows
// from `slot`. There is a block to each column of each square.

extern "C" __global__ void subtract_squares(PAIR_TABLES, Index slot, Index count, const double* squares,
                                            double* factors, Index entries) {
    const unsigned member = blockIdx.x / (unsigned)count, j = blockIdx.x % (unsigned)count;
    const double* from = squares + blockIdx.x * count;
    double* column = factors + member * entries + origins[slot + j];
    const int* own_places = places + shifts[slot + j] + slot;
#pragma unroll 1
    for (int i = j + threadIdx.x; i < count; i += blockDim.x) column[own_places[i]] -= from[i];
}

extern "C" __global__ void gather_squares(PAIR_TABLES, Index slot, Index count, double* squares,
                                          const double* factors, Index entries) {
    const unsigned member = blockIdx.x / (unsigned)count, j = blockIdx.x % (unsigned)count;
    double* square = squares + member * count * count;
    const double* column = factors + member * entries + origins[slot + j];
    const int* own_places = places + shifts[slot + j] + slot;
#pragma unroll 1
    for (int i = j + threadIdx.x; i < count; i += blockDim.x)
        square[j * count + i] = square[i * count + j] = column[own_places[i]];
}
