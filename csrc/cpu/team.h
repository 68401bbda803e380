// in_team(size, body) calls body(0), ..., body(size - 1), each on a thread of its own if one is free. `body` must not
// throw.
#pragma once

#ifdef _OPENMP

namespace ft {

template <class Body>
void in_team(int size, Body body) {
#pragma omp parallel for num_threads(size) schedule(static, 1) if (size > 1)
  for (int member = 0; member < size; ++member) body(member);
}

}  // namespace ft

#else

#include <unistd.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>

namespace ft {

// A thread that waits for one task at a time. It stays awake for a moment, since loops follow each other closely.
class Worker {
 public:
  Worker() {
    std::thread([this] { serve(); }).detach();
  }

  void start(const std::function<void(int)>* task, int member) {
    const std::lock_guard lock(mutex_);
    member_ = member, task_ = task;
    changed_.notify_all();
  }

  void finish() {
    wait_until([this] { return !task_; });
  }

 private:
  template <class Condition>
  void wait_until(Condition holds) {
    const auto until = std::chrono::steady_clock::now() + std::chrono::microseconds(200);
    while (!holds() && std::chrono::steady_clock::now() < until) std::this_thread::yield();
    std::unique_lock lock(mutex_);
    changed_.wait(lock, holds);
  }

  void serve() {
    for (;;) {
      wait_until([this] { return task_ != nullptr; });
      (*task_)(member_);
      start(nullptr, 0);
    }
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  std::atomic<const std::function<void(int)>*> task_{nullptr};
  int member_ = 0;
};

// It is never destroyed, since its workers outlive the library's statics. A forked process has none, and makes its own.
struct Team {
  const pid_t process = getpid();
  std::atomic<bool> is_busy{false};
  std::deque<Worker> workers;

  static Team& of_this_process() {
    static std::atomic<Team*> team{new Team};
    if (team.load()->process != getpid()) team = new Team;
    return *team;
  }
};

template <class Body>
void in_team(int size, Body body) {
  Team* team = size > 1 ? &Team::of_this_process() : nullptr;
  if (!team || team->is_busy.exchange(true)) {  // within another loop, or beside one of another of Python's threads
    for (int member = 0; member < size; ++member) body(member);
    return;
  }
  const std::function<void(int)> task = std::ref(body);
  while (int(team->workers.size()) < size - 1) team->workers.emplace_back();
  for (int member = 1; member < size; ++member) team->workers[member - 1].start(&task, member);
  body(0);
  for (int member = 1; member < size; ++member) team->workers[member - 1].finish();
  team->is_busy = false;
}

}  // namespace ft

#endif
