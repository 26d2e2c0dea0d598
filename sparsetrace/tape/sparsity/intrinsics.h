/* Counting bits and prefetching, on every compiler and with no special instruction set. */
#ifndef SPARSETRACE_INTRINSICS_H
#define SPARSETRACE_INTRINSICS_H

#include <stdint.h>

static inline int count_bits(uint32_t bits) {
    bits -= (bits >> 1) & 0x55555555u;
    bits = (bits & 0x33333333u) + ((bits >> 2) & 0x33333333u);
    return (((bits + (bits >> 4)) & 0x0f0f0f0fu) * 0x01010101u) >> 24;
}

/* `lowest_bit` gives the position of the lowest set bit. There must be one. */
#ifdef _MSC_VER
#include <intrin.h>
static inline int lowest_bit(uint64_t bits) {
    unsigned long position;
    _BitScanForward64(&position, bits);
    return (int)position;
}
static inline void prefetch(const void *address) {}
#else
static inline int lowest_bit(uint64_t bits) { return __builtin_ctzll(bits); }
static inline void prefetch(const void *address) { __builtin_prefetch(address); }
#endif

#endif
