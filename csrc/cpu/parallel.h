// Threads and scratch memory. With OpenMP the pool is the one that torch uses, and without it there is one of our own.
#pragma once

#include <atomic>
#include <cstdlib>
#include <exception>
#include <new>

#include "cpu/signals.h"
#include "cpu/simd.h"
#include "cpu/team.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace ft {

// Tails of kernels and of heat underflow all the time, and denormal arithmetic is a hundred times slower.
struct FlushDenormals {
#ifdef __SSE2__
  unsigned saved = _mm_getcsr();
  FlushDenormals() { _mm_setcsr(saved | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

// The caller's wait for the last pieces of the other threads. It is the only one that can ask for signals.
inline void heed_signals_until_idle(const std::atomic<int>& busy) {
  for (Size turn = 0; busy.load(std::memory_order_relaxed) > 0; ++turn) {
    heed_signals();
    turn < 20000 ? std::this_thread::yield() : std::this_thread::sleep_for(std::chrono::microseconds(200));
  }
}

// Calls body(first, last) on pieces of [0, count) that are `grain` long, as threads come free.
// An exception that left the parallel region would end the process, so the first is kept and thrown after it.
template <class Body>
void parallel_for(Size count, Size grain, Body body) {
  Size pieces = (count + grain - 1) / grain;
  std::atomic<Size> next{0};
  std::atomic<int> busy{0};
  std::atomic<bool> failed{false};
  std::exception_ptr failure;
  auto guarded = [&](auto work) {
    try {
      work();
    } catch (...) {
      if (!failed.exchange(true)) failure = std::current_exception();
      next = pieces;
    }
  };
  in_team(int(std::clamp<Size>(pieces, 1, context.threads)), [&, watch = current_watch](int member) {
    [[maybe_unused]] FlushDenormals guard;
    const Watched watched(watch);
    ++busy;
    guarded([&] {
      for (Size piece; (piece = next.fetch_add(1, std::memory_order_relaxed)) < pieces;) {
        heed_signals();
        body(piece * grain, std::min(count, (piece + 1) * grain));
      }
    });
    --busy;
    if (member == 0) guarded([&] { heed_signals_until_idle(busy); });
  });
  if (failure) std::rethrow_exception(failure);
}

// Gives each thread the same share of [0, count) on every call, which so stays in its own cache. `body` must not throw.
template <class Body>
void in_fixed_shares(Size count, Size least_share, Body body) {
  heed_signals();
  const int threads = int(std::clamp<Size>(count / least_share, 1, context.threads));
  in_team(threads, [&](int share) {
    [[maybe_unused]] FlushDenormals guard;
    body(count * share / threads, count * (share + 1) / threads);
  });
}

// Calls body(0), ..., body(count - 1) on this thread, for steps of a few instructions.
template <class Body>
FT_INLINE void for_steps(Size count, Body body) {
  constexpr Size run = 1 << 16;
  for (Size first = 0; first < count; first += run) {
    heed_signals();
    for (Size step = first, last = std::min(count, first + run); step < last; ++step) body(step);
  }
}

// The grain that gives a piece enough work to be worth a thread, when one item costs `cost` instructions.
inline Size grain_for(Size cost) { return 1 + 30000 / (cost + 1); }

inline Size pieces_of(Size count, Size size) { return (count + size - 1) / size; }

// Asks for huge pages under memory that is about to be written: a fault for every 4 kB can cost more than the work.
inline void expect_writes([[maybe_unused]] void* memory, [[maybe_unused]] Size bytes) {
#ifdef __linux__
  constexpr std::uintptr_t page = 1 << 21;
  auto first = (std::uintptr_t(memory) + page - 1) & -page, last = (std::uintptr_t(memory) + bytes) & -page;
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

// Uninitialised memory, aligned for vectors.
template <class T>
class Buffer {
 public:
  explicit Buffer(Size count) : items_(static_cast<T*>(::operator new(count * sizeof(T), std::align_val_t(64)))) {
    expect_writes(items_, count * sizeof(T));
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() { ::operator delete(items_, std::align_val_t(64)); }
  operator T*() const { return items_; }

 private:
  T* items_;
};

}  // namespace ft
