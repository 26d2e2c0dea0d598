// The memory of the compiler and its kernels.
#pragma once

#include <new>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace sparsetrace {

constexpr size_t CACHE_LINE = 64, HUGE_PAGE = 1 << 21;

// Large arrays ask for huge pages, as NumPy's do. That spares most page faults, and most misses of the TLB.
template <class T, size_t least_alignment = alignof(T)>
struct Allocator {
    using value_type = T;
    template <class U>
    struct rebind {
        using other = Allocator<U, (least_alignment > alignof(U) ? least_alignment : alignof(U))>;
    };

    Allocator() = default;
    template <class U, size_t other>
    Allocator(Allocator<U, other>) {}
    bool operator==(Allocator) const { return true; }
    bool operator!=(Allocator) const { return false; }

    static size_t alignment(size_t count) { return count * sizeof(T) < HUGE_PAGE ? least_alignment : HUGE_PAGE; }

    T *allocate(size_t count) {
        size_t bytes = count * sizeof(T);
        if (alignment(count) < CACHE_LINE) return (T *)::operator new(bytes);
        void *start = ::operator new(bytes, std::align_val_t(alignment(count)));
#ifdef MADV_HUGEPAGE
        if (bytes >= HUGE_PAGE) madvise(start, bytes, MADV_HUGEPAGE);  // only a hint, so it may fail
#endif
        return (T *)start;
    }

    void deallocate(T *start, size_t count) {
        if (alignment(count) < CACHE_LINE)
            ::operator delete(start);
        else
            ::operator delete(start, std::align_val_t(alignment(count)));
    }
};

template <class T>
using vector = std::vector<T, Allocator<T>>;
using Numbers = std::vector<double, Allocator<double, CACHE_LINE>>;

}  // namespace sparsetrace
