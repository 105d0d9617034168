// Forward projection, ray-driven: the image passes through the cache a strip at a time, and every
// ray adds its part in that strip.
#pragma once

#include <algorithm>

#include "strips.h"

namespace tb {

constexpr int kChunk = 128;  // bins whose rays are set up together

// Neighbouring bins of one view whose rays are all steep, and cross any row in monotone order.
struct Run {
  int64_t view, first, count;
};

// The runs of some views, for the image (element 0) and for its transpose (element 1).
inline std::vector<std::vector<Run>> find_runs(const View* views, int64_t begin, int64_t end,
                                               int64_t bins) {
  std::vector<std::vector<Run>> runs(2);
  for (int64_t v = begin; v < end; ++v) {
    const auto quadrant = [&](int64_t bin) {
      const Affine<double> line = views[v].line(double(bin));
      return is_steep(line) ? (line.x > 0 ? 0 : 2) : (line.y > 0 ? 1 : 3);
    };
    for (int64_t first = 0, past; first < bins; first = past) {
      const int kind = quadrant(first);
      past = views[v].parallel() ? bins : first + 1;
      while (past < bins && quadrant(past) == kind) ++past;
      runs[kind % 2].push_back({v, first, past - first});
    }
  }
  return runs;
}

// Adds the part of at most kChunk rays that lies in the strip whose first row is `top`.
template <class T, class Rows, bool Parallel>
void trace_chunk(const Rows& strip, int64_t top, const View view, int64_t first_bin, int count,
                 T* sums) {
  constexpr int W = kLanes<T>;
  alignas(64) T whole[kChunk], rest[kChunk], slope[kChunk], width[kChunk];
  const double first = double(first_bin), last = first + (count - 1), y0 = double(top);
  const auto crossing = [&](double bin, double y) {
    const Affine<double> line = view.line<Parallel>(bin);
    return line(0.0, y) * (-1 / line.x);
  };
  for (int k = 0; k < (count + W - 1) / W * W; ++k) {
    const double bin = lesser(first + k, last);  // spare lanes repeat the last ray
    const Ray<T> ray = steep_ray<T>(view.line<Parallel>(bin), 0, y0 + kStripRows / 2);
    whole[k] = ray.whole, rest[k] = ray.rest, slope[k] = ray.slope, width[k] = ray.width;
  }
  const double least = lesser(fabs(view.line(first).x), fabs(view.line(last).x));
  const double bend = Parallel ? 0 : (W - 1) * fabs(view.depth.x) / (2 * least);
  for (int k = 0; k < count; k += W) {
    const double a = first + k, b = lesser(a + (W - 1), last);
    const Bounds bounds{crossing(a, y0), crossing(b, y0), crossing(a, y0 + kStripRows),
                        crossing(b, y0 + kStripRows), bend};
    if (bounds.high() < -1 || lesser(bounds.low_in(), bounds.low_out()) > strip.width + 1) continue;
    strip.trace({load(whole + k), load(rest + k), load(slope + k), load(width + k)}, bounds,
                sums + (first_bin + k) * Rows::kSlices, lesser(W, count - k));
  }
}

// Sets `sums`, which starts at view `begin`, to the sums of views [begin, end) over half the
// strips.
template <class T, class Rows>
void project_half(const TbImages& shape, const TbScanner& scanner, const T* images, int half,
                  int64_t begin, int64_t end, T* sums) {
  const View* views = reinterpret_cast<const View*>(scanner.matrices);
  const int64_t view_stride = scanner.bins * Rows::kSlices;
  std::fill_n(sums, (end - begin) * view_stride, T{});
  const auto runs = find_runs(views, begin, end, scanner.bins);
  for (const bool transposed : {false, true}) {
    if (runs[transposed].empty()) continue;
    Rows strip(shape, transposed);
    const int64_t strips = ceil_div(strip.height, kStripRows);
    for (int64_t i = strips * half / 2; i < strips * (half + 1) / 2; ++i) {
      strip.fill(images, i * kStripRows);
      // The same bins of neighbouring views meet nearly the same pixels, which are then in cache.
      for (int64_t chunk = 0; chunk < scanner.bins; chunk += kChunk) {
        for (const Run& run : runs[transposed]) {
          const int64_t first = greater(chunk, run.first);
          const int64_t count = lesser(chunk + kChunk, run.first + run.count) - first;
          if (count <= 0) continue;
          const View view = transposed ? views[run.view].transposed() : views[run.view];
          const auto trace =
              view.parallel() ? trace_chunk<T, Rows, true> : trace_chunk<T, Rows, false>;
          trace(strip, i * kStripRows, view, first, int(count),
                sums + (run.view - begin) * view_stride);
        }
      }
    }
  }
}

// The same for a few slices at once, into sinograms that lie one after another.
template <class T>
void project_stacked_half(const TbImages& shape, const TbScanner& scanner, const T* images,
                          int half, int64_t begin, int64_t end, T* sums) {
  constexpr int64_t W = kLanes<T>, kViews = 128;  // which bounds the scratch memory
  const Buffer<T> stacked(lesser(kViews, end - begin) * scanner.bins * W);
  for (int64_t first = begin; first < end; first += kViews) {
    const int64_t past = lesser(first + kViews, end);
    project_half<T, Stack<T>>(shape, scanner, images, half, first, past, stacked.data());
    for (int64_t v = first; v < past; ++v) {
      for (int64_t s = 0; s < shape.slices; ++s) {
        T* to = sums + (s * scanner.views + v - begin) * scanner.bins;
        const T* from = stacked.data() + (v - first) * scanner.bins * W + s;
        for (int64_t bin = 0; bin < scanner.bins; ++bin) to[bin] = from[bin * W];
      }
    }
  }
}

// Turns a view's two half sums into line integrals.
template <class T>
void finish_view(const View view, const TbScanner& scanner, const T* second_half, T* sums) {
  const auto finish = [&](auto length_of) {
    for (int bin = 0; bin < scanner.bins; ++bin) {
      sums[bin] = (sums[bin] + second_half[bin]) * T(scanner.scale * length_of(bin));
    }
  };
  const double shared_length = step_length(view.top);
  if (view.parallel()) finish([&](int) { return shared_length; });
  if (!view.parallel()) finish([&](int bin) { return step_length(view.line(bin)); });
}

// Threads that share out the views each read the whole image, which dominates when views are few.
// So the image is split too, always in two, which fixes the order of every sum.
template <class T>
void project(const TbContext& context, const TbImages& shape, const TbScanner& scanner,
             const T* images, T* sinograms) {
  constexpr int64_t W = kLanes<T>, kLeastStack = 3;  // a stack takes as long as about two slices
  const int64_t views = scanner.views, bins = scanner.bins, rest = shape.slices % W;
  const int64_t stacked = W < kLeastStack ? 0 : shape.slices - (rest < kLeastStack ? rest : 0);
  const int64_t stacks = ceil_div(stacked, W), groups = stacks + shape.slices - stacked;
  const int64_t shares = lesser(views, ceil_div(context.threads, 2 * groups));
  const std::unique_ptr<T[]> second_half(new T[shape.slices * views * bins]);
  run_tasks(context, groups * shares * 2, [&](Tasks& tasks) {
    for (int64_t task; tasks.take(task);) {
      const int half = task % 2;
      const int64_t share = task / 2 % shares, group = task / 2 / shares;
      const int64_t slice = group < stacks ? group * W : stacked + group - stacks;
      const int64_t begin = views * share / shares, end = views * (share + 1) / shares;
      const auto run = group < stacks ? project_stacked_half<T> : project_half<T, Strip<T>>;
      run({group < stacks ? lesser(W, stacked - slice) : 1, shape.rows, shape.columns}, scanner,
          images + slice * shape.rows * shape.columns, half, begin, end,
          (half ? second_half.get() : sinograms) + (slice * views + begin) * bins);
    }
  });
  constexpr int64_t kRowsInTask = 16;
  const int64_t rows = shape.slices * views;
  run_tasks(context, ceil_div(rows, kRowsInTask), [&](Tasks& tasks) {
    for (int64_t task; tasks.take(task);) {
      for (int64_t i = task * kRowsInTask; i < lesser((task + 1) * kRowsInTask, rows); ++i) {
        const View view = reinterpret_cast<const View*>(scanner.matrices)[i % views];
        finish_view(view, scanner, second_half.get() + i * bins, sinograms + i * bins);
      }
    }
  });
}

}  // namespace tb
