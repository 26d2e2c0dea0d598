// Eight numbers that are fetched from scattered slots and added side by side, and the loops that do so.
#pragma once

#include <stddef.h>

#include "kernel.hpp"

// Functions with and without AVX-512 pass a WidePack in different places, so every call between them must be inlined.
#if defined(__GNUC__) && !defined(__clang__) && defined(__x86_64__) && defined(__GLIBC__) && !defined(__NO_INLINE__)
#define CHOOSES_INSTRUCTIONS  // when it runs
#include <immintrin.h>
#endif

#ifdef __GNUC__
#define FLATTENED __attribute__((flatten))  // so that what a function calls gets its instructions
#define PREFETCH(pointer, bytes) __builtin_prefetch((const void *)((uintptr_t)(pointer) + (bytes)))
#else
#define FLATTENED
#define PREFETCH(pointer, bytes) ((void)0)
#endif

namespace sparsetrace {

struct Pack {
    double lanes[LANES];

    template <class Compute>
    static Pack of(Compute at) {
        return {{at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7)}};
    }

    static Pack repeat(double value) {
        return of([&](int) { return value; });
    }
    static Pack load(const double *start) {
        return of([&](int k) { return start[k]; });
    }
    static Pack gather(const double *base, const Index *offsets) {
        return of([&](int k) { return base[offsets[k]]; });
    }
    static Pack gather_near(const double *base, const Index *offsets) { return gather(base, offsets); }
    void store(double *start) const {
        of([&](int k) { return start[k] = lanes[k]; });
    }
    void scatter(double *base, const Index *offsets) const {
        of([&](int k) { return base[offsets[k]] = lanes[k]; });
    }
    Pack operator+(const Pack &other) const {
        return of([&](int k) { return lanes[k] + other.lanes[k]; });
    }
    Pack operator*(const Pack &other) const {
        return of([&](int k) { return lanes[k] * other.lanes[k]; });
    }
    Pack operator/(const Pack &other) const {
        return of([&](int k) { return lanes[k] / other.lanes[k]; });
    }
};

#ifdef CHOOSES_INSTRUCTIONS
#define WIDE __attribute__((target("avx512f")))

// C++ compilers do not choose these instructions by themselves.
struct WidePack {
    __m512d lanes;

    WIDE static __m256i offsets_at(const Index *start) { return _mm256_loadu_si256((const __m256i *)start); }
    WIDE static WidePack repeat(double value) { return {_mm512_set1_pd(value)}; }
    WIDE static WidePack load(const double *start) { return {_mm512_loadu_pd(start)}; }
    WIDE static __m256d gather_four(const double *base, const Index *at) {
        __m128d low = _mm_loadh_pd(_mm_load_sd(base + at[0]), base + at[1]);
        __m128d high = _mm_loadh_pd(_mm_load_sd(base + at[2]), base + at[3]);
        return _mm256_set_m128d(high, low);
    }
    // On many processors, the instruction for this takes twice as long as eight loads.
    WIDE static WidePack gather(const double *base, const Index *at) {
        __m512d low = _mm512_castpd256_pd512(gather_four(base, at));
        return {_mm512_maskz_insertf64x4(255, low, gather_four(base, at + 4), 1)};
    }
    WIDE static WidePack gather_near(const double *base, const Index *offsets) {
        __m512i at = _mm512_maskz_cvtepi32_epi64(255, offsets_at(offsets));
        __m512d low = _mm512_permutex2var_pd(load(base).lanes, at, load(base + LANES).lanes);
        __mmask8 is_high = _mm512_test_epi64_mask(at, _mm512_set1_epi64(2 * LANES));
        return {_mm512_mask_permutexvar_pd(low, is_high, at, load(base + 2 * LANES).lanes)};
    }
    WIDE void store(double *start) const { _mm512_storeu_pd(start, lanes); }
    WIDE void scatter(double *base, const Index *offsets) const {
        _mm512_i32scatter_pd(base, offsets_at(offsets), lanes, 8);
    }
    WIDE WidePack operator+(const WidePack &other) const { return {lanes + other.lanes}; }
    WIDE WidePack operator*(const WidePack &other) const { return {lanes * other.lanes}; }
    WIDE WidePack operator/(const WidePack &other) const { return {lanes / other.lanes}; }
};
#endif

// Irregular sums read their offsets and factors once each, in order, and faster than the processor fetches them.
constexpr int AHEAD = 1024;  // bytes

template <class Pack>
Pack fetch(const double *slots, const Index *indices, Places places) {
    const double *base = slots + places.base;
    if (places.offsets <= SAME) return places.offsets == SAME ? Pack::repeat(*base) : Pack::load(base);
    PREFETCH(indices + places.offsets, AHEAD);
    if (places.offsets & NEAR) return Pack::gather_near(base, indices + places.offsets - NEAR);
    return Pack::gather(base, indices + places.offsets);
}

// Moves `term` past the terms that it adds.
template <class Pack, SumKind kind>
void add_terms(Pack &sums, const SliceTerm *&term, Index count, const double *slots, const Index *indices,
               const double *numbers) {
    auto take = [&](Pack &value) {
        if (term->slots.offsets > SAME) PREFETCH(numbers + term->factors, AHEAD);
        Pack factors = Pack::load(numbers + term->factors), a = fetch<Pack>(slots, indices, term++->slots);
        value = kind == QUOTIENT ? a / factors : factors * a;
        if (kind == SUM_OF_PRODUCTS) value = value * fetch<Pack>(slots, indices, term++->slots);
    };
    take(sums);
    for (Pack value; --count; sums = sums + value) take(value);
}

// Returns whether all the sums are finite.
template <class Pack>
bool add_slices_with(const Kernel &kernel, const Step &step, const double *slots, double *destination) {
    const Index *indices = kernel.indices.data();
    const double *numbers = kernel.numbers.data();
    for (ConstantBlock block : part_of(kernel.blocks, step.first_block, step.last_block))
        Pack::load(numbers + block.values).store(destination + block.position);
    const SliceTerm *term = kernel.terms.data() + step.first;
    Pack zero = Pack::repeat(0), residue = zero, sums;  // the residue is NaN once a sum is not finite
    for (Slice slice : part_of(kernel.slices, step.start, step.stop)) {
        if (slice.kind == LINEAR_SUM)
            add_terms<Pack, LINEAR_SUM>(sums, term, slice.n_terms, slots, indices, numbers);
        else if (slice.kind == SUM_OF_PRODUCTS)
            add_terms<Pack, SUM_OF_PRODUCTS>(sums, term, slice.n_terms, slots, indices, numbers);
        else
            add_terms<Pack, QUOTIENT>(sums, term, 1, slots, indices, numbers);
        residue = residue + sums * zero;
        if (slice.destination.offsets == CONSECUTIVE)
            sums.store(destination + slice.destination.base);
        else
            sums.scatter(destination + slice.destination.base, indices + (slice.destination.offsets & ~NEAR));
    }
    double lanes[LANES];
    residue.store(lanes);
    return std::accumulate(lanes, lanes + LANES, 0.0) == 0;
}

template <class Pack>
void gather_with(double *y, const double *slots, const Index *indices, const Places *fetches, ptrdiff_t count) {
    for (ptrdiff_t k = 0; k < count; k += LANES) fetch<Pack>(slots, indices, *fetches++).store(y + k);
}

// The loops above, for one kind of processor.
struct PackLoops {
    bool (*add_slices)(const Kernel &, const Step &, const double *slots, double *destination);
    void (*gather)(double *y, const double *slots, const Index *indices, const Places *fetches, ptrdiff_t count);
};

#define PACK_LOOPS(name, Pack, attributes)                                                                          \
    struct name {                                                                                                   \
        attributes static bool add_slices(const Kernel &kernel, const Step &step, const double *slots, double *y) { \
            return add_slices_with<Pack>(kernel, step, slots, y);                                                   \
        }                                                                                                           \
        attributes static void gather(double *y, const double *slots, const Index *indices, const Places *fetches,  \
                                      ptrdiff_t count) {                                                            \
            gather_with<Pack>(y, slots, indices, fetches, count);                                                   \
        }                                                                                                           \
    };

PACK_LOOPS(PlainLoops, Pack, FLATTENED)
#ifdef CHOOSES_INSTRUCTIONS
PACK_LOOPS(Avx2Loops, Pack, __attribute__((target("avx2"))) FLATTENED)
PACK_LOOPS(Avx512Loops, WidePack, WIDE FLATTENED)
#endif
#undef PACK_LOOPS

// Those that this processor can run, the best first.
inline vector<PackLoops> usable_pack_loops() {
    vector<PackLoops> usable;
#ifdef CHOOSES_INSTRUCTIONS
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx512f")) usable.push_back({Avx512Loops::add_slices, Avx512Loops::gather});
    if (__builtin_cpu_supports("avx2")) usable.push_back({Avx2Loops::add_slices, Avx2Loops::gather});
#endif
    usable.push_back({PlainLoops::add_slices, PlainLoops::gather});
    return usable;
}

inline PackLoops pack_loops = usable_pack_loops()[0];

// So that tests can reach them all.
inline int count_pack_loops() { return length(usable_pack_loops()); }
inline void use_pack_loops(int rank) { pack_loops = usable_pack_loops()[rank]; }

}  // namespace sparsetrace
