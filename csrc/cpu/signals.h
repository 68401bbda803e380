// Answering Ctrl-C. Python runs a signal's handler on its main thread alone, and only when that thread asks. So the
// thread that called a loop asks now and then, and if a handler has raised, all of the loop's threads throw.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <thread>
#include <utility>

namespace ft {

struct Interrupted {};

// It lasts for one call from Python.
class Watch {
 public:
  // `run_handlers` says whether one of them raised.
  explicit Watch(bool (*run_handlers)()) : run_handlers_(run_handlers) {}

  void heed() {
    if (!has_raised_ && std::this_thread::get_id() == caller_ && Clock::now() >= due_) {
      has_raised_ = run_handlers_();
      due_ = Clock::now() + kPeriod;
    }
    if (has_raised_) throw Interrupted{};
  }

  bool has_raised() const { return has_raised_; }

 private:
  using Clock = std::chrono::steady_clock;
  // Asking takes Python's lock, for which a busy thread can make us wait 5 ms.
  static constexpr std::chrono::milliseconds kPeriod{100};

  bool (*run_handlers_)();
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point due_ = Clock::now() + kPeriod;
  std::atomic<bool> has_raised_{false};
};

inline thread_local Watch* current_watch = nullptr;

// Puts this thread under a watch, or under none, for a scope.
class Watched {
 public:
  explicit Watched(Watch* watch) : outer_(std::exchange(current_watch, watch)) {}
  Watched(const Watched&) = delete;
  ~Watched() { current_watch = outer_; }

 private:
  Watch* outer_;
};

// May throw. A loop calls it at least every few tenths of a second; the parallel loops do so between their pieces.
inline void heed_signals() {
  if (current_watch) current_watch->heed();
}

// The same at every 64th of many short steps, since it reads the clock.
inline void heed_signals(std::int64_t step) {
  if (step % 64 == 63) heed_signals();
}

}  // namespace ft
