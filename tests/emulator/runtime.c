// The emulated device's memory and scheduler, behind the names of the CUDA calls that they replace.
// All that CuPy's destructors call is here, since no Python can run while the interpreter exits.

#include <setjmp.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "thread.h"

enum { SUCCESS, INVALID_VALUE, OUT_OF_MEMORY, NO_DEVICE = 100, ILLEGAL_ADDRESS = 700 };
enum { TO_DEVICE = 1, TO_HOST = 2 };
enum { GUARD = 512, WARP = 32, MOST_THREADS = 1024, USUAL_SHARED = 48 * 1024, MOST_SHARED = 163 * 1024 };

// device.py has the same two structures.
struct {
    u64 present, reversed, instant, capacity, used, peak;
    u64 launches, uploads, upload_bytes, downloads, download_bytes, operations, serial, longest;
} state;

typedef struct {
    int (*run)(Thread*, const Block*, char**);
    const char* name;
    u64 static_shared, dynamic_limit, launches;
} Kernel;

static char shared[MOST_SHARED] __attribute__((aligned(16)));
static Block block = {.shared = shared};
static Thread threads[MOST_THREADS];
static const Kernel* running;
static jmp_buf escape;
static char message[256];

// Memory. An allocation follows a guard that holds its header, in a slot whose size is a power of two.

typedef struct Header { u64 bytes; struct Header* next; } Header;
static Header* free_slots[64];
static u64 arena_top;

__attribute__((constructor)) static void reserve(void) {
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    block.arena = mmap(0, ARENA_BYTES, PROT_READ | PROT_WRITE, flags, -1, 0);
    block.valid = mmap(0, ARENA_BYTES / 8, PROT_READ | PROT_WRITE, flags, -1, 0);
}

static int slot_power(u64 bytes) { return 64 - __builtin_clzll(bytes + 2 * GUARD - 1); }

static u8* validity(const char* address) { return block.valid + (address - block.arena) / 8; }

static int in_arena(const char* address) { return within((u64)address, 1, block.arena, ARENA_BYTES); }

int is_allocated(const char* start, u64 bytes) {
    if (bytes == 0 || state.instant) return 1;
    if (!in_arena(start) || !in_arena(start + bytes)) return 0;
    const u8 *first = validity(start), *last = validity(start + bytes - 1);
    return *last > (u64)(start + bytes - 1) % 8 && !memchr(first, 0, last - first);
}

int cudaMalloc(char** address, u64 bytes) {
    if (state.used + bytes > state.capacity) return OUT_OF_MEMORY;
    const int power = slot_power(bytes);
    Header* header = free_slots[power];
    if (header) {
        free_slots[power] = header->next;
    } else {
        if (arena_top + (1ULL << power) > ARENA_BYTES) return OUT_OF_MEMORY;
        header = (Header*)(block.arena + arena_top);
        arena_top += 1ULL << power;
    }
    header->bytes = bytes;
    *address = (char*)header + GUARD;
    state.used += bytes;
    if (state.used > state.peak) state.peak = state.used;
    if (state.instant) return SUCCESS;
    memset(*address, 255, bytes);  // NaN, so that a value that was never written shows.
    memset(validity(*address), 8, bytes / 8);
    validity(*address)[bytes / 8] = bytes % 8;
    return SUCCESS;
}

int cudaFree(char* address) {
    if (!address) return SUCCESS;
    Header* header = (Header*)(address - GUARD);
    if (!state.instant) memset(validity(address), 0, header->bytes / 8 + 1);
    state.used -= header->bytes;
    header->next = free_slots[slot_power(header->bytes)];
    free_slots[slot_power(header->bytes)] = header;
    return SUCCESS;
}

int cudaMemGetInfo(u64* unused, u64* total) {
    *unused = state.capacity - state.used;
    *total = state.capacity;
    return SUCCESS;
}

int cudaMemcpy(char* to, const char* from, u64 bytes, int direction) {
    if (direction != TO_HOST && !is_allocated(to, bytes)) return INVALID_VALUE;
    if (direction != TO_DEVICE && !is_allocated(from, bytes)) return INVALID_VALUE;
    if (direction == TO_DEVICE) state.uploads++, state.upload_bytes += bytes;
    if (direction == TO_HOST) state.downloads++, state.download_bytes += bytes;
    memmove(to, from, bytes);
    return SUCCESS;
}

int cudaMemset(char* address, int value, u64 bytes) {
    if (!is_allocated(address, bytes)) return INVALID_VALUE;
    if (!state.instant) memset(address, value, bytes);
    return SUCCESS;
}

// Kernels. Each warp runs as far as it can before the next begins, which is the worst order for a race.

void fault(const char* what) {
    snprintf(message, sizeof message, "%s, in block %u of %s", what, block.index, running->name);
    longjmp(escape, 1);
}

static u32 in_order(u32 turn, u32 count) { return state.reversed ? count - 1 - turn : turn; }

// Run a warp to its next block barrier or its end, adding to `serial` the longest lane between barriers.
static int run_warp(Thread* lanes, u32 count, u32* unfinished, char** arguments, u64* serial) {
    while (*unfinished) {
        u64 longest = 0;
        int stop = FINISHED;
        for (u32 turn = 0; turn < count; ++turn) {
            const u32 lane = in_order(turn, count);
            if (!(*unfinished >> lane & 1)) continue;
            lanes[lane].instructions = 0;
            const int reached = running->run(lanes + lane, &block, arguments);
            if (lanes[lane].instructions > longest) longest = lanes[lane].instructions;
            if (reached == FINISHED) *unfinished &= ~(1u << lane), lanes[lane].offered = -1;
            else if (stop != FINISHED && stop != reached) fault("lanes that wait at different barriers");
            else stop = reached;
        }
        *serial += longest;
        if (stop != AT_WARP_BARRIER) return stop;
        for (u32 lane = 0; lane < count; ++lane) block.exchanged[lane] = lanes[lane].offered;
    }
    return FINISHED;
}

// The instructions in series: between each two barriers, those of the thread that the others wait for.
static u64 run_block(char** arguments) {
    const u32 warps = (block.threads + WARP - 1) / WARP;
    u32 unfinished[MOST_THREADS / WARP];
    memset(unfinished, 255, sizeof unfinished);
    if (block.threads % WARP) unfinished[warps - 1] = (1u << block.threads % WARP) - 1;
    memset(shared, 255, block.shared_bytes);
    for (u32 index = 0; index < block.threads; ++index) threads[index].index = index, threads[index].resume = 0;
    u64 serial = 0;
    for (int waiting = 1; waiting;) {
        u64 longest = 0;
        waiting = 0;
        for (u32 turn = 0; turn < warps; ++turn) {
            const u32 warp = in_order(turn, warps), left = block.threads - warp * WARP;
            u64 own = 0;
            waiting |= run_warp(threads + warp * WARP, left < WARP ? left : WARP, unfinished + warp, arguments, &own);
            if (own > longest) longest = own;
        }
        serial += longest;
    }
    return serial;
}

int cuLaunchKernel(Kernel* kernel, u32 blocks, u32 grid_y, u32 grid_z, u32 count, u32 block_y, u32 block_z,
                   u32 dynamic_shared, void* stream, char** arguments) {
    const int flat = grid_y == 1 && grid_z == 1 && block_y == 1 && block_z == 1;
    const int permitted = kernel->static_shared + dynamic_shared <= USUAL_SHARED || dynamic_shared <= kernel->dynamic_limit;
    if (!flat || !permitted || blocks == 0 || blocks >> 31 || count == 0 || count > MOST_THREADS) {
        snprintf(message, sizeof message, "%s cannot be launched in that shape", kernel->name);
        return INVALID_VALUE;
    }
    state.launches++, kernel->launches++;
    if (state.instant) return SUCCESS;
    running = kernel;
    block.blocks = blocks, block.threads = count, block.shared_bytes = kernel->static_shared + dynamic_shared;
    if (setjmp(escape)) return ILLEGAL_ADDRESS;
    u64 longest = 0;
    for (u32 turn = 0; turn < blocks; ++turn) {
        block.index = in_order(turn, blocks);
        const u64 serial = run_block(arguments);
        if (serial > longest) longest = serial;
    }
    for (u32 index = 0; index < count; ++index) state.operations += threads[index].operations, threads[index].operations = 0;
    state.serial += longest;
    if (longest > state.longest) state.longest = longest;
    return SUCCESS;
}

int cuFuncSetAttribute(Kernel* kernel, int attribute, int value) {
    enum { MAX_DYNAMIC_SHARED_SIZE_BYTES = 8 };
    if (attribute != MAX_DYNAMIC_SHARED_SIZE_BYTES || kernel->static_shared + value > MOST_SHARED) return INVALID_VALUE;
    kernel->dynamic_limit = value;
    return SUCCESS;
}

int cuGetErrorName(int status, const char** name) {
    *name = status == ILLEGAL_ADDRESS ? "CUDA_ERROR_ILLEGAL_ADDRESS" : "CUDA_ERROR_INVALID_VALUE";
    return SUCCESS;
}

int cuGetErrorString(int status, const char** text) { return *text = message, SUCCESS; }

// The rest describe a card with an A100's limits, or have nothing to do where every call ends before it returns.

int cudaDeviceGetAttribute(int* value, int attribute) {
    static const int values[128] = {[1] = MOST_THREADS, [8] = USUAL_SHARED, [10] = WARP, [16] = 108, [75] = 8, [97] = MOST_SHARED};
    return *value = attribute < 128 ? values[attribute] : 0, SUCCESS;
}

int cudaGetDeviceProperties(char* properties) {
    if (!state.present) return NO_DEVICE;
    memset(properties, 0, 1000);
    strcpy(properties, "an emulated GPU");
    return SUCCESS;
}

int cudaGetDeviceCount(int* count) { return *count = state.present, state.present ? SUCCESS : NO_DEVICE; }
int give_version(int* version) { return *version = 12090, SUCCESS; }
int give_zero(int* value) { return *value = 0, SUCCESS; }
int give_zero_second(void* first, int* value) { return *value = 0, SUCCESS; }
int give_handle(u64* handle) { return *handle = 8, SUCCESS; }
int give_most_threads(int* value) { return *value = MOST_THREADS, SUCCESS; }
int succeed(void) { return SUCCESS; }
