// Sparse kernels with a replicate to a thread. See symbolic.py for the supernodes.
//
// A factor is (entries, members). All threads of a warp walk the one pattern in step, so they never diverge,
// they share each index that they read, and each value that they touch is one coalesced run of memory.
// There are no atomics and no barriers: a replicate's result does not depend on its batch.

typedef long long Index;

#define SUPERNODES                                                                                          \
    Index count, const Index* first, const Index* row_starts, const Index* rows, const Index* offsets,      \
        const Index* update_starts, const int* updates

__device__ inline Index thread_number() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }

// One member's values, among those of all.
struct Member {
    double* start;
    Index stride;
    __device__ double& operator[](Index entry) const { return start[entry * stride]; }
};

// out = M x, or out += M x, with a thread to each member of each row of M. Both have any strides.
extern "C" __global__ void multiply(Index threads, Index members, const Index* starts, const int* columns,
                                    const double* values, double* x, Index x_member, Index x_entry,
                                    double* out, Index out_member, Index out_entry, Index accumulate) {
    const Index thread = thread_number();
    if (thread >= threads) return;
    const Index height = threads / members;
    const bool across = x_member == 1 || out_member == 1;
    const Index member = across ? thread % members : thread / height;
    const Index row = across ? thread / members : thread % height;
    const Member given = {x + member * x_member, x_entry}, found = {out + member * out_member, out_entry};
    double total = accumulate ? found[row] : 0.0;
    for (Index at = starts[row]; at < starts[row + 1]; ++at) total += values[at] * given[columns[at]];
    found[row] = total;
}

// The inner product of two rows of a panel over its first `width` columns.
__device__ inline double product(const Member& lower, Index panel, Index height, Index width, Index one,
                                 Index other) {
    double total = 0.0;
    for (Index column = 0; column < width; ++column)
        total += lower[panel + column * height + one] * lower[panel + column * height + other];
    return total;
}

// Right-looking Cholesky, in place, which leaves each pivot's reciprocal on the diagonal.
// The log determinant is NaN for a member that is not positive definite.
extern "C" __global__ void factorise(Index members, SUPERNODES, double* matrix, double* log_determinant) {
    const Index member = thread_number();
    if (member >= members) return;
    const Member lower = {matrix + member, members};
    double total = 0.0;
    for (Index node = 0; node < count; ++node) {
        const Index width = first[node + 1] - first[node], height = row_starts[node + 1] - row_starts[node];
        const Index panel = offsets[node];
        for (Index column = 0; column < width; ++column) {
            const Index own = panel + column * height;
            const double pivot = lower[own + column] - product(lower, panel, height, column, column, column);
            const double reciprocal = 1.0 / sqrt(pivot);
            total += log(pivot);
            lower[own + column] = reciprocal;
            for (Index row = column + 1; row < height; ++row)
                lower[own + row] =
                    (lower[own + row] - product(lower, panel, height, column, row, column)) * reciprocal;
        }
        Index at = update_starts[node];
        for (Index column = width; column < height; ++column)
            for (Index row = column; row < height; ++row)
                lower[updates[at++]] -= product(lower, panel, height, width, row, column);
    }
    log_determinant[member] = total + 0.0 * total;  // This turns an infinity into NaN.
}

// out (size, members) = H^-1 b. It works in place, at the places `order` of the permuted values.
// A factor of another number of members serves all with its first.
extern "C" __global__ void solve(Index members, SUPERNODES, const Index* order, double* factor,
                                 Index factors, double* b, Index b_member, Index b_entry, double* out) {
    const Index member = thread_number();
    if (member >= members) return;
    const Member lower = {factor + (factors == members ? member : 0), factors};
    const Member given = {b + member * b_member, b_entry}, x = {out + member, members};
    for (Index entry = 0; entry < first[count]; ++entry) x[entry] = given[entry];
    for (Index node = 0; node < count; ++node) {
        const Index start = row_starts[node], height = row_starts[node + 1] - start;
        for (Index column = 0; column < first[node + 1] - first[node]; ++column) {
            const Index own = offsets[node] + column * height;
            const double value = x[order[first[node] + column]] *= lower[own + column];
            for (Index row = column + 1; row < height; ++row)
                x[order[rows[start + row]]] -= value * lower[own + row];
        }
    }
    for (Index node = count - 1; node >= 0; --node) {
        const Index start = row_starts[node], height = row_starts[node + 1] - start;
        for (Index column = first[node + 1] - first[node] - 1; column >= 0; --column) {
            const Index own = offsets[node] + column * height;
            double value = x[order[first[node] + column]];
            for (Index row = column + 1; row < height; ++row)
                value -= x[order[rows[start + row]]] * lower[own + row];
            x[order[first[node] + column]] = value * lower[own + column];
        }
    }
}

// Takahashi's recursion: H^-1 on the factor's pattern, from the last column back. It ends with the entries
// off the diagonal doubled, so that a trace is an inner product over the lower triangle.
extern "C" __global__ void invert(Index members, SUPERNODES, double* factor, double* out) {
    const Index member = thread_number();
    if (member >= members) return;
    const Member lower = {factor + member, members}, inverse = {out + member, members};
    for (Index node = count - 1; node >= 0; --node) {
        const Index width = first[node + 1] - first[node], height = row_starts[node + 1] - row_starts[node];
        const Index panel = offsets[node], below = height - width;
        for (Index column = width - 1; column >= 0; --column) {
            const Index own = panel + column * height;
            const double reciprocal = lower[own + column];
            double diagonal = reciprocal;
            for (Index row = column + 1; row < height; ++row) {
                double total = 0.0;
                for (Index other = column + 1; other < height; ++other) {
                    const Index low = row < other ? row : other, high = row + other - low, past = low - width;
                    const Index skipped = past * below - past * (past - 1) / 2;
                    const Index at = past < 0 ? panel + low * height + high
                                              : updates[update_starts[node] + skipped + high - low];
                    total += lower[own + other] * inverse[at] * (low == high ? 1.0 : 0.5);
                }
                inverse[own + row] = -2.0 * total * reciprocal;
                diagonal += total * reciprocal * lower[own + row];
            }
            inverse[own + column] = diagonal * reciprocal;
        }
    }
}
