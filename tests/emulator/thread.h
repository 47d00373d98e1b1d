// What a translated kernel and runtime.c share.

typedef unsigned long long u64;
typedef unsigned u32;
typedef unsigned short u16;
typedef unsigned char u8;
typedef long long s64;
typedef int s32;
typedef short s16;
typedef signed char s8;
typedef double f64;
typedef float f32;
typedef unsigned __int128 u128;
typedef __int128 s128;

#define INLINE static inline __attribute__((always_inline))
#define ARENA_BYTES (1ULL << 37)
#define MOST_SAVED 256
#define LOCAL_BYTES 1024

// A kernel is a function that returns at each barrier, and is called again to go on from `resume`.
enum { FINISHED, AT_WARP_BARRIER, AT_BLOCK_BARRIER };

typedef struct {
    u32 index, resume;
    u64 instructions, operations, offered;
    u64 saved[MOST_SAVED];
    char local[LOCAL_BYTES] __attribute__((aligned(16)));
} Thread;

typedef struct {
    u32 index, threads, blocks, shared_bytes;
    u64 exchanged[32];
    char *shared, *arena;
    u8* valid;  // For each eight bytes of the arena, how many lie in an allocation.
} Block;

__attribute__((noreturn)) void fault(const char* what);

INLINE f64 as_f64(u64 bits) { return (union { u64 bits; f64 value; }){bits}.value; }
INLINE f32 as_f32(u32 bits) { return (union { u32 bits; f32 value; }){bits}.value; }
INLINE u64 from_f64(f64 value) { return (union { f64 value; u64 bits; }){value}.bits; }
INLINE u64 from_f32(f32 value) { return (union { f32 value; u32 bits; }){value}.bits; }

INLINE int within(u64 address, int bytes, const void* start, u64 size) {
    return address >= (u64)start && address + bytes <= (u64)start + size;
}

INLINE char* shared_at(const Block* block, u32 address, int bytes) {
    if ((u64)address + bytes > block->shared_bytes || address % bytes) fault("a bad address in shared memory");
    return block->shared + address;
}

// `tables` are the module's own constants.
INLINE char* global_at(const Block* block, u64 address, int bytes, const void* tables, u64 table_bytes) {
    const u64 last = address + bytes - 1 - (u64)block->arena;
    const int allocated = last < ARENA_BYTES && block->valid[last / 8] > last % 8 && address % bytes == 0;
    if (!allocated && !within(address, bytes, tables, table_bytes)) fault("a bad address in global memory");
    return (char*)address;
}

INLINE char* generic_at(const Block* block, Thread* thread, u64 address, int bytes, const void* tables,
                        u64 table_bytes) {
    if (within(address, bytes, block->shared, block->shared_bytes)) return (char*)address;
    if (within(address, bytes, thread->local, LOCAL_BYTES)) return (char*)address;
    return global_at(block, address, bytes, tables, table_bytes);
}

// A conversion to an integer saturates, and turns NaN into zero.
INLINE s128 saturated(f64 value, s128 least, s128 most) {
    if (value != value) return 0;
    return value <= (f64)least ? least : value >= (f64)most ? most : value < 0 ? (s128)(s64)value : (u64)value;
}

INLINE u32 reversed_bits(u32 bits) {
    u32 reversed = 0;
    for (int bit = 0; bit < 32; ++bit) reversed |= (bits >> bit & 1) << (31 - bit);
    return reversed;
}
