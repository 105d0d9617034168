// Enough of CUDA to run the package's .cu source on one CPU thread, for tests only.
//
// Blocks run one after another. Each thread of a block is a fibre that runs until its next barrier,
// in a given order, so a missing barrier changes the result in some order.
// Shared memory is static, where AddressSanitizer guards it.
#pragma once

#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <functional>
#include <numeric>
#include <random>
#include <vector>

#define __global__ __attribute__((visibility("default")))
#define __device__
#define __shared__ static
#define __launch_bounds__(threads, blocks)
#define SHIM_EXPORT extern "C" __attribute__((visibility("default")))

using std::ceil;
using std::fabs;
using std::floor;
using std::sqrt;
template <class T>
void atomicAdd(T* address, T value) {
  *address += value;
}
template <class T>
T rsqrt(T value) {
  return 1 / std::sqrt(value);
}

struct {
  unsigned x;
} inline threadIdx, blockIdx;

namespace shim {

enum Order { kAscending, kDescending, kShuffled };

constexpr int kMostThreads = 1024, kStackBytes = 1 << 16;
struct Fibre {
  void* place[5];
  std::vector<char> stack;
  int barrier;  // the line at which it waits, or 0 once the kernel has returned
};
inline Fibre scheduler, fibres[kMostThreads];
inline std::function<void()> body;

// swapcontext makes two system calls, which would take most of the tests' time.
__attribute__((noinline, no_sanitize_address)) inline void jump(Fibre& to) {
  __builtin_longjmp(to.place, 1);
}
__attribute__((noipa, no_sanitize_address)) inline void transfer(Fibre& from, Fibre& to) {
  if (__builtin_setjmp(from.place) == 0) jump(to);
}

inline void wait_at(int line) {
  fibres[threadIdx.x].barrier = line;
  transfer(fibres[threadIdx.x], scheduler);
}

inline void run_fibre() {
  for (;; body()) wait_at(0);
}

__attribute__((noipa, no_sanitize_address)) inline void start(Fibre& fibre) {
  fibre.stack.resize(kStackBytes);
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {fibre.stack.data(), 0, kStackBytes};
  makecontext(&context, run_fibre, 0);
  if (__builtin_setjmp(scheduler.place) == 0) setcontext(&context);
}

// Whether all threads met at the same barriers.
inline bool run_block(unsigned threads, int order) {
  static std::minstd_rand random;
  std::vector<unsigned> turns(threads);
  std::iota(turns.begin(), turns.end(), 0);
  if (order == kDescending) std::reverse(turns.begin(), turns.end());
  if (order == kShuffled) std::shuffle(turns.begin(), turns.end(), random);
  do {
    for (const unsigned thread : turns) {
      threadIdx.x = thread;
      if (fibres[thread].stack.empty()) start(fibres[thread]);
      transfer(scheduler, fibres[thread]);
    }
    for (const unsigned thread : turns) {
      if (fibres[thread].barrier == fibres[0].barrier) continue;
      for (Fibre& fibre : fibres) fibre.stack.clear();
      return false;
    }
  } while (fibres[0].barrier != 0);
  return true;
}

}  // namespace shim

#define __syncthreads() shim::wait_at(__LINE__)

// A kernel's one argument is too large for registers, so it is passed as a copy on the stack, of
// which the kernel reads as much as is its own.
struct Argument {
  int64_t words[32];
};

SHIM_EXPORT int shim_launch(void (*kernel)(Argument), unsigned blocks, unsigned threads,
                            const Argument* argument, int order) {
  shim::body = [&] { kernel(*argument); };
  for (unsigned block = 0; block < blocks; ++block) {
    blockIdx.x = order == shim::kAscending ? block : blocks - 1 - block;
    if (!shim::run_block(threads, order)) return 1;
  }
  return 0;
}
