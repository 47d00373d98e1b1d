// Kernels with a team of threads to each row.

// A row of M times x[member] goes in out[member, targets[row]], or with `add` is added there.
// `out` is in C order, and x has any strides.
extern "C" __global__ void multiply(Index items, Index team, Index height, const int* targets,
                                    const Index* starts, const int* columns, const double* values,
                                    const double* x, Index x_member, Index x_entry, double* out,
                                    Index out_member, Index add) {
    const Index thread = (Index)blockIdx.x * blockDim.x + threadIdx.x;
    const unsigned item = thread >> (__ffs(team) - 1), lane = thread & (team - 1);
    if (item >= items) return;
    const unsigned member = item / (unsigned)height, row = item % (unsigned)height;
    const double* given = x + member * x_member;
    double total = 0.0;
#pragma unroll 2
    for (Index at = starts[row] + lane; at < starts[row + 1]; at += team)
        total += values[at] * given[columns[at] * x_entry];
    total = team_sum(total, team);
    double* target = out + member * out_member + targets[row];
    if (lane == 0) *target = add ? *target + total : total;
}

// Cumulative sums in place, with a warp to each row.
extern "C" __global__ void accumulate(double* rows, Index length) {
    double* row = rows + blockIdx.x * length;
    double before = 0.0;
    for (Index start = 0; start < length; start += WARP) {
        const Index at = start + threadIdx.x;
        double total = at < length ? row[at] : 0.0;
        for (unsigned gap = 1; gap < WARP; gap *= 2) {
            const double earlier = __shfl_up_sync(WHOLE_WARP, total, gap);
            if (threadIdx.x >= gap) total += earlier;
        }
        total += before;
        if (at < length) row[at] = total;
        before = __shfl_sync(WHOLE_WARP, total, WARP - 1);
    }
}

// Where each of a batch of matrices begins, with a block to each.
extern "C" __global__ void list_addresses(Index first, Index step, Index* addresses) {
    addresses[blockIdx.x] = first + blockIdx.x * step;
}
