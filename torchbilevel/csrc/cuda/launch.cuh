// Launching a kernel on the caller's stream and device, without waiting for it.
#pragma once

#include <cuda_runtime.h>

#include "../api.h"
#include "../rays.h"

namespace tb {

constexpr int kThreads = 256;  // in every block

// A kernel takes one argument, and its blocks stride over `tasks`, so no problem is too large.
template <class Job>
cudaError_t launch(const TbContext& context, void (*kernel)(Job), int64_t tasks, Job job) {
  constexpr int64_t kMostBlocks = 1 << 30;
  void* arguments[] = {&job};
  return cudaLaunchKernel(kernel, dim3(unsigned(lesser(tasks, kMostBlocks))), dim3(kThreads),
                          arguments, 0, static_cast<cudaStream_t>(context.stream));
}

template <class T>
struct LinearJob {
  TbImages shape;
  TbScanner scanner;
  const T* __restrict__ from;
  T* __restrict__ to;

  __device__ View view(int64_t v) const {
    return reinterpret_cast<const View*>(scanner.matrices)[v];
  }
};

// A square of `Side` pixels, cut off at the image's edge. Tiles are numbered row by row.
template <int Side>
struct TileAt {
  int64_t x0, y0;
  int columns, rows;

  TB_SHARED static int64_t count(const TbImages& shape) {
    return ceil_div(shape.columns, Side) * ceil_div(shape.rows, Side);
  }
  __device__ TileAt(const TbImages& shape, int64_t number)
      : x0(number % ceil_div(shape.columns, Side) * Side),
        y0(number / ceil_div(shape.columns, Side) * Side),
        columns(int(lesser<int64_t>(Side, shape.columns - x0))),
        rows(int(lesser<int64_t>(Side, shape.rows - y0))) {}

  template <class T>
  __device__ Shadow<T> shadow(const View& view, int64_t bins) const {
    return Shadow<T>(view, bins, double(x0), double(y0), columns, rows);
  }
};

}  // namespace tb
