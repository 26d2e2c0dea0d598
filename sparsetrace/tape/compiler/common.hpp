// What every part of the compiler uses.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <numeric>
#include <utility>

#include "memory.hpp"
#include "rules.h"

namespace sparsetrace {

using Index = int32_t;

constexpr Index NONE = -1;

template <class Container>
Index length(const Container &items) {
    return Index(items.size());
}

template <class T>
struct Span {
    T *first = nullptr, *last = nullptr;

    T *begin() const { return first; }
    T *end() const { return last; }
    size_t size() const { return last - first; }
    T &operator[](size_t k) const { return first[k]; }
};

template <class T>
Span<T> span_of(vector<T> &items) {
    return {items.data(), items.data() + items.size()};
}

template <class T>
Span<const T> part_of(const vector<T> &items, Index start, Index stop) {
    return {items.data() + start, items.data() + stop};
}

// Lists that lie end to end. Only the last one can grow.
template <class T>
struct Lists {
    vector<T> items;
    vector<Index> starts{0};

    void add(const T &item) { items.push_back(item); }
    void close() { starts.push_back(length(items)); }
    size_t size() const { return starts.size() - 1; }
    Span<const T> operator[](Index k) const { return part_of(items, starts[k], starts[k + 1]); }
};

// For each key, the numbers below `count` that have it, in order. Those whose key is negative are left out.
template <class KeyOf>
Lists<Index> grouped(Index count, Index n_keys, KeyOf key_of) {
    Lists<Index> groups;
    groups.starts.assign(size_t(n_keys) + 2, 0);
    for (Index k = 0; k < count; k++)
        if (Index key = key_of(k); key >= 0) groups.starts[key + 2]++;
    std::partial_sum(groups.starts.begin(), groups.starts.end(), groups.starts.begin());
    groups.items.resize(groups.starts.back());
    for (Index k = 0; k < count; k++)
        if (Index key = key_of(k); key >= 0) groups.items[groups.starts[key + 1]++] = k;
    groups.starts.pop_back();
    return groups;
}

inline uint64_t bits_of(double value) {
    uint64_t bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
}

inline bool identical(double a, double b) { return bits_of(a) == bits_of(b); }

inline uint64_t mixed(uint64_t hash, uint64_t word) {
    hash = (hash ^ word ^ word >> 32) * 0x9e3779b97f4a7c15;
    return hash ^ hash >> 32;
}

inline uint64_t hash_of(const void *start, size_t bytes) {
    uint64_t hash = bytes;
    for (size_t done = 0; done < bytes; done += 8) {
        uint64_t word = 0;
        std::memcpy(&word, (const char *)start + done, std::min<size_t>(8, bytes - done));
        hash = mixed(hash, word);
    }
    return hash;
}

// Finds things that are kept elsewhere, and numbered from 0, by their hashes.
class Directory {
    struct Entry {
        uint32_t hash;
        Index number;
    };
    vector<Entry> entries = vector<Entry>(64, {0, NONE});
    Index count = 0;

    template <class Matches>
    Entry &place_of(uint32_t hash, Matches matches) {
        for (size_t k = hash;; k++) {
            Entry &entry = entries[k & (entries.size() - 1)];
            if (entry.number == NONE || (entry.hash == hash && matches(entry.number))) return entry;
        }
    }

public:
    // The number of the thing that matches, or else the next number, under which the caller must keep the new thing.
    template <class Matches>
    Index find_or_add(uint64_t hash, Matches matches) {
        if (2 * size_t(count) > entries.size()) {
            vector<Entry> old(2 * entries.size(), {0, NONE});
            old.swap(entries);
            for (Entry entry : old)
                if (entry.number != NONE) place_of(entry.hash, [](Index) { return false; }) = entry;
        }
        Entry &entry = place_of(uint32_t(hash), matches);
        if (entry.number == NONE) entry = {uint32_t(hash), count++};
        return entry.number;
    }
};

// Thrown where a kernel would not pay, so that the sweeps carry on.
struct NotWorthwhile {};

// Keeps compiling linear in the sizes of the tape and the result.
struct Budget {
    int64_t left;

    void spend(size_t amount) {
        if ((left -= amount) < 0) throw NotWorthwhile();
    }
};

}  // namespace sparsetrace
