// Enough of CUDA to run the package's .cu source on one CPU thread, for tests only.
//
// Blocks run one after another. Each thread of a block is a fibre that runs until its next barrier,
// in the order that shim_configure sets, so a missing barrier changes the result in some order.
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

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(threads, blocks)
#define SHIM_EXPORT extern "C" __attribute__((visibility("default")))

using std::ceil;
using std::floor;
template <class T>
T rsqrt(T value) {
  return 1 / std::sqrt(value);
}

struct dim3 {
  unsigned x;
  dim3(unsigned x = 1) : x(x) {}
};
inline dim3 threadIdx, blockIdx, gridDim;

enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidConfiguration,
  cudaErrorBarrier,
  cudaErrorInjected
};
using cudaStream_t = struct Stream*;
struct cudaFuncAttributes {};

namespace shim {

enum Order { kAscending, kDescending, kShuffled };
inline int order = kShuffled, most_blocks = 1 << 30, device = 0, launch_device = -1;
inline bool failing = false;
inline cudaStream_t launch_stream = nullptr;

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

inline cudaError_t run_block(unsigned threads) {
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
      return cudaErrorBarrier;
    }
  } while (fibres[0].barrier != 0);
  return cudaSuccess;
}

}  // namespace shim

#define __syncthreads() shim::wait_at(__LINE__)

template <class Job>
cudaError_t cudaLaunchKernel(void (*kernel)(Job), dim3 grid, dim3 block, void** arguments, size_t,
                             cudaStream_t stream) {
  if (shim::failing) return cudaErrorInjected;
  if (grid.x == 0 || block.x == 0 || block.x > shim::kMostThreads) {
    return cudaErrorInvalidConfiguration;
  }
  shim::launch_stream = stream, shim::launch_device = shim::device;
  shim::body = [&] { kernel(*static_cast<Job*>(arguments[0])); };
  gridDim.x = std::min<unsigned>(grid.x, shim::most_blocks);
  for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
    if (const cudaError_t error = shim::run_block(block.x)) return error;
  }
  return cudaSuccess;
}

inline cudaError_t cudaGetDevice(int* device) { return *device = shim::device, cudaSuccess; }
inline cudaError_t cudaSetDevice(int device) { return shim::device = device, cudaSuccess; }
inline cudaError_t cudaGetLastError() { return cudaSuccess; }
template <class Kernel>
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes*, Kernel*) {
  return shim::failing ? cudaErrorInjected : cudaSuccess;
}
inline const char* cudaGetErrorString(cudaError_t error) {
  const char* const messages[] = {"no error", "invalid configuration",
                                  "threads wait at different barriers", "injected failure"};
  return messages[error];
}

// With few blocks, each strides over many tasks.
SHIM_EXPORT void shim_configure(int order, int most_blocks, int failing) {
  shim::order = order, shim::most_blocks = most_blocks, shim::failing = failing;
}
SHIM_EXPORT void shim_last_launch(int64_t* stream, int64_t* device, int64_t* current_device) {
  *stream = reinterpret_cast<int64_t>(shim::launch_stream);
  *device = shim::launch_device, *current_device = shim::device;
}
