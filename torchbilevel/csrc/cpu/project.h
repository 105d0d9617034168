// Forward projection, ray-driven: each lane follows one ray down a strip of rows.
#pragma once

#include <algorithm>

#include "simd.h"
#include "tasks.h"

namespace tb {

constexpr int kStripRows = 32;

// kStripRows rows of S images, or of their transposes, with zeros all round.
template <class T, int S>
class Strip {
 public:
  static constexpr int kPad = kWindow<T>;

  Strip(const TbImages& shape, bool transposed)
      : height(transposed ? shape.columns : shape.rows),
        width(transposed ? shape.rows : shape.columns),
        stride(row_stride<T>(width + 2 * kPad + kLanes<T>)),
        transposed_(transposed),
        pixels_(kStripRows * S * stride) {}

  // Row y of slice s is at row(y) + s * stride.
  T* row(int y) const { return pixels_.data() + y * S * stride + kPad; }

  void fill(const T* images, int64_t top) {
    const int rows = int(lesser<int64_t>(kStripRows, height - top));
    for (int s = 0; s < S; ++s) {
      const T* image = images + s * height * width;
      if (transposed_) {
        for (int64_t x = 0; x < width; x += kLanes<T>) fill_block(image + top, rows, x, s);
        continue;
      }
      for (int y = 0; y < kStripRows; ++y) {
        if (y < rows) std::copy_n(image + (top + y) * width, width, row(y) + s * stride);
        if (y >= rows) std::fill_n(row(y) + s * stride, width, T{});
      }
    }
  }

  const int64_t height, width, stride;

 private:
  // Separating even from odd elements rotates the bits of their indices by one place, so
  // log2(kStripRows) such passes transpose a block of kLanes x kStripRows.
  void fill_block(const T* columns, int rows, int64_t x, int s) {
    constexpr int W = kLanes<T>, kSize = W * kStripRows;
    alignas(64) T blocks[2][kSize];
    T *from = blocks[0], *to = blocks[1];
    if (rows < kStripRows || x + W > width) std::fill_n(from, kSize, T{});
    for (int k = 0; k < W && x + k < width; ++k) {
      const T* source = columns + (x + k) * height;
      if (x + k + kAhead < width) {
        for (int y = 0; y < rows; y += 64 / sizeof(T)) prefetch(source + kAhead * height + y);
      }
      if (rows == kStripRows) std::memcpy(from + k * kStripRows, source, kStripRows * sizeof(T));
      if (rows < kStripRows) std::copy_n(source, rows, from + k * kStripRows);
    }
    const Index<T> even = floor_index(lane_numbers<T>() * 2);
    for (int pass = 1; pass < kStripRows; pass *= 2, std::swap(from, to)) {
      for (int k = 0; k < kSize / 2; k += W) {
        store(to + k, fetch<2 * W == kWindow<T>>(from + 2 * k, even));
        store(to + kSize / 2 + k, fetch<2 * W == kWindow<T>>(from + 2 * k, even + 1));
      }
    }
    for (int y = 0; y < kStripRows; ++y) store(row(y) + s * stride + x, load(from + y * W));
  }

  static constexpr int kAhead = 32;  // the hardware does not prefetch down a column
  const bool transposed_;
  Buffer<T> pixels_;
};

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

// The sums of kLanes rays over one strip, in units of their length in a row.
template <class T, int S>
class Bundle {
 public:
  // Rows are numbered from the strip's middle, which halves the rounding error of positions.
  explicit Bundle(const Ray<Vec<T>>& ray) : ray_(ray), whole_(floor_index(ray.whole)) {}

  // Adds `Rows` rows from row y on. InWindow, all their pixels lie in the window from column `left`.
  template <bool InWindow, int Rows>
  void add(const Strip<T, S>& strip, int y, int64_t left) {
    const Index<T> origin = whole_ - Int<T>(left + 1);
    const T* pixels = strip.row(y) + left;
    const int64_t stride = strip.stride;
    for (int k = 0; k < Rows; ++k) {
      const Vec<T> end = madd(ray_.slope, splat(kRowNumbers.at[y + k]), ray_.rest);
      const Vec<T> in_right = lesser(fraction(end), ray_.width);
      Index<T> at = floor_index(end) + origin;
      if (!InWindow) at = clamp(at, Index<T>{} - 2, Index<T>{} + Int<T>(strip.width));
      for (int s = 0; s < S; ++s, pixels += stride) {
        const Vec<T> left_pixel = fetch<InWindow>(pixels, at);
        const Vec<T> right_pixel = fetch<InWindow>(pixels, at + 1);
        left_sum_[s] += left_pixel;
        rise_sum_[s] = madd(in_right, right_pixel - left_pixel, rise_sum_[s]);
      }
    }
  }

  void add_to(T* sums, int64_t stride, int count) const {
    const Vec<T> inverse_width = 1 / ray_.width;
    for (int s = 0; s < S; ++s, sums += stride) {
      const Vec<T> total = madd(rise_sum_[s], inverse_width, left_sum_[s]);
      if (count == kLanes<T>) {
        store(sums, load(sums) + total);
        continue;
      }
      T lanes[kLanes<T>];
      store(lanes, total);
      for (int k = 0; k < count; ++k) sums[k] += lanes[k];
    }
  }

 private:
  static constexpr struct RowNumbers {  // a broadcast from memory takes no arithmetic port
    T at[kStripRows];
    constexpr RowNumbers() : at() {
      for (int y = 0; y < kStripRows; ++y) at[y] = T(y - kStripRows / 2);
    }
  } kRowNumbers{};

  const Ray<Vec<T>> ray_;
  const Index<T> whole_;
  Vec<T> left_sum_[S] = {}, rise_sum_[S] = {};
};

// Adds the part of a run's rays that lies in the strip whose first row is `top`.
template <class T, int S, bool Parallel>
void trace_run(const Strip<T, S>& strip, int64_t top, const View view, const Run& run, T* sums,
               int64_t slice_stride) {
  constexpr int W = kLanes<T>, kChunk = 128, kStep = kWindow<T> / 4;
  constexpr double kSlack = 1e-3;  // covers rounding in T
  alignas(64) T whole[kChunk], rest[kChunk], slope[kChunk], width[kChunk];
  const double last = double(run.first + run.count - 1), y0 = double(top);
  const auto crossing = [&](double bin, double y) {
    const Affine<double> line = view.line<Parallel>(bin);
    return line(0.0, y) * (-1 / line.x);
  };

  for (int64_t done = 0; done < run.count; done += kChunk) {
    const int count = int(lesser<int64_t>(kChunk, run.count - done));
    const double first = double(run.first + done);
    for (int k = 0; k < (count + W - 1) / W * W; ++k) {
      const double bin = lesser(first + k, last);  // spare lanes repeat the last ray
      const Ray<T> ray = steep_ray<T>(view.line<Parallel>(bin), 0, y0 + kStripRows / 2);
      whole[k] = ray.whole, rest[k] = ray.rest, slope[k] = ray.slope, width[k] = ray.width;
    }
    for (int k = 0; k < count; k += W) {
      // The outer two rays bound the bundle where it enters and leaves the strip.
      const double a = first + k, b = lesser(a + (W - 1), last);
      const double a_in = crossing(a, y0), a_out = crossing(a, y0 + kStripRows);
      const double b_in = crossing(b, y0), b_out = crossing(b, y0 + kStripRows);
      const double low_in = lesser(a_in, b_in), low_out = lesser(a_out, b_out);
      const double high_in = greater(a_in, b_in), high_out = greater(a_out, b_out);
      if (greater(high_in, high_out) < -1 || lesser(low_in, low_out) > strip.width + 1) continue;

      Bundle<T, S> bundle({load(whole + k), load(rest + k), load(slope + k), load(width + k)});
      const double drift = (low_out - low_in) * (double(kStep) / kStripRows);
      const double spread = greater(high_in - low_in, high_out - low_out) + fabs(drift);
      if (spread + 2 + 2 * kSlack < kWindow<T>) {
        // Fixed point keeps the floor of each step's left edge off the vector ports.
        constexpr double kOne = 1 << 24;
        int64_t edge = int64_t((low_in + lesser(drift, 0.0) - kSlack - 1) * kOne);
        const int64_t edge_step = int64_t(drift * kOne);
        for (int y = 0; y < kStripRows; y += kStep, edge += edge_step) {
          const int64_t left = edge >> 24;
          if (left > -kWindow<T> && left < strip.width) {
            bundle.template add<true, kStep>(strip, y, left);
          }
        }
      } else {
        bundle.template add<false, kStripRows>(strip, 0, 0);
      }
      bundle.add_to(sums + run.first + done + k, slice_stride, lesser(W, count - k));
    }
  }
}

// Sets `sums` to the sums of views [begin, end) over one half of the strips of S slices.
template <class T, int S>
void project_half(const TbImages& shape, const TbScanner& scanner, const T* images, int half,
                  int64_t begin, int64_t end, T* sums) {
  const View* views = reinterpret_cast<const View*>(scanner.matrices);
  const int64_t bins = scanner.bins, slice_stride = scanner.views * bins;
  for (int s = 0; s < S; ++s) {
    std::fill(sums + s * slice_stride + begin * bins, sums + s * slice_stride + end * bins, T{});
  }
  const auto runs = find_runs(views, begin, end, bins);
  for (const bool transposed : {false, true}) {
    if (runs[transposed].empty()) continue;
    Strip<T, S> strip(shape, transposed);
    const int64_t strips = ceil_div(strip.height, kStripRows);
    for (int64_t i = strips * half / 2; i < strips * (half + 1) / 2; ++i) {
      strip.fill(images, i * kStripRows);
      for (const Run& run : runs[transposed]) {
        const View view = transposed ? views[run.view].transposed() : views[run.view];
        const auto trace = view.parallel() ? trace_run<T, S, true> : trace_run<T, S, false>;
        trace(strip, i * kStripRows, view, run, sums + run.view * bins, slice_stride);
      }
    }
  }
}

// Threads that share out the views each read the whole image, which dominates when views are few.
// So the image is split too, always in two, which fixes the order of every sum.
template <class T, int S>
void project_groups(const TbContext& context, const TbImages& shape, const TbScanner& scanner,
                    const T* images, T* sinograms) {
  const int64_t groups = shape.slices / S, views = scanner.views, bins = scanner.bins;
  if (groups == 0) return;
  const int64_t shares = lesser(views, ceil_div(context.threads, 2 * groups));
  const std::unique_ptr<T[]> second_half(new T[groups * S * views * bins]);
  run_tasks(context, groups * shares * 2, [&](Tasks& tasks) {
    for (int64_t task; tasks.take(task);) {
      const int half = task % 2;
      const int64_t share = task / 2 % shares, slice = task / 2 / shares * S;
      project_half<T, S>(shape, scanner, images + slice * shape.rows * shape.columns, half,
                         views * share / shares, views * (share + 1) / shares,
                         (half ? second_half.get() : sinograms) + slice * views * bins);
    }
  });
  run_tasks(context, groups * S * shares * 2, [&](Tasks& tasks) {
    for (int64_t task; tasks.take(task);) {
      const int64_t share = task % (2 * shares), slice = task / (2 * shares);
      for (int64_t v = views * share / (2 * shares); v < views * (share + 1) / (2 * shares); ++v) {
        const View view = reinterpret_cast<const View*>(scanner.matrices)[v];
        T* out = sinograms + (slice * views + v) * bins;
        const T* rest = second_half.get() + (slice * views + v) * bins;
        const auto finish = [&](auto length_of) {
          for (int bin = 0; bin < bins; ++bin) {
            out[bin] = (out[bin] + rest[bin]) * T(scanner.scale * length_of(bin));
          }
        };
        const double shared_length = step_length(view.top);
        if (view.parallel()) finish([&](int) { return shared_length; });
        if (!view.parallel()) finish([&](int bin) { return step_length(view.line(bin)); });
      }
    }
  });
}

template <class T>
void project(const TbContext& context, TbImages shape, const TbScanner& scanner, const T* images,
             T* sinograms) {
  project_groups<T, kGroup>(context, shape, scanner, images, sinograms);
  const int64_t done = shape.slices / kGroup * kGroup;
  shape.slices -= done;
  project_groups<T, 1>(context, shape, scanner, images + done * shape.rows * shape.columns,
                       sinograms + done * scanner.views * scanner.bins);
}

}  // namespace tb
