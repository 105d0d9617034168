// The backprojection of FDK, and its transpose: each view is interpolated bilinearly at a voxel's
// centre, over the square of the depth. Beyond the detector, its outer rows go on unchanged.
#pragma once

#include "cone.h"

namespace tb {

// Where a pillar falls on the detector.
template <class T>
struct Cast {
  int64_t bin;    // it lies between this one and the next, if it is seen
  T left, right;  // their weights
  Span rows;      // that it needs
  T top, pitch;   // slice z of the tile is at rows.first + top + z * pitch
  bool seen;

  Cast(const TbCone& cone, int64_t v, const Pillars<T>& tile, int x, int y) {
    const View view = view_of(cone, v);
    const double at_x = double(tile.x0 + x) + 0.5, at_y = double(tile.y0 + y) + 0.5;
    const double inverse = 1 / view.depth(at_x, at_y), place = view.top(at_x, at_y) * inverse;
    seen = place > -1 && place < double(cone.scanner.bins);
    bin = seen ? int64_t(place + 1) - 1 : 0;
    const double weight = cone.scanner.scale * inverse * inverse, step = inverse / cone.pitch;
    right = T((place - double(bin)) * weight), left = T(weight) - right;
    const double above = double(tile.slices.first) + 0.5 - cone.source_height;
    const double first = cone.horizons[v] + above * step;
    rows = Span{0, cone.detector_rows}.near(first, first + step * double(tile.slices.size()));
    rows = {lesser(rows.first, cone.detector_rows - 1), greater<int64_t>(rows.past, 1)};
    top = T(first - double(rows.first)), pitch = T(step);
  }

  template <class V>
  V place_of(V slice) const {
    return clamp<V>(slice * pitch + top, V{}, V{} + T(rows.size() - 1));
  }
};

template <class T, class Body>
void for_each_cast(const TbCone& cone, int64_t view, const Pillars<T>& tile, Body body) {
  for (int y = 0; y < tile.rows; ++y) {
    for (int x = 0; x < tile.columns; ++x) {
      if (const Cast<T> cast(cone, view, tile, x, y); cast.seen) body(cast, tile.at(x, y));
    }
  }
}

template <bool InWindow, class T>
void add_column(const Cast<T> cast, const T* column, int64_t slices, T* pillar) {
  Vec<T> heights = lane_numbers<T>();
  for (int64_t z = 0; z < slices; z += kLanes<T>, heights += T(kLanes<T>)) {
    const Vec<T> place = cast.place_of(heights);
    const Int<T> first = InWindow ? lane(floor_index(place), 0) : 0;
    const Index<T> at = floor_index(place) - first;
    const Vec<T> a = fetch<InWindow>(column + first, at);
    const Vec<T> b = fetch<InWindow>(column + first + 1, at);
    store(pillar + z, madd(fraction(place), b - a, a) + load(pillar + z));
  }
}

template <class T>
void interpolate_cone(const TbContext& context, const TbImages& shape, const TbCone& cone,
                      const T* sinograms, T* volume) {
  constexpr int W = kLanes<T>;
  const auto make_add = [&](const Pillars<T>& tile, const Columns<T>& columns) {
    return [&, column = std::vector<T>(cone.detector_rows + 2 * kWindow<T>)](int64_t v) mutable {
      for_each_cast(cone, v, tile, [&](const Cast<T> cast, T* pillar) {
        const T* const left = columns.at(v, cast.bin) + cast.rows.first;
        const T* const right = columns.at(v, cast.bin + 1) + cast.rows.first;
        T* const both = column.data();
        for (int64_t row = 0; row < cast.rows.size(); row += W)
          store(both + row,
                madd(splat(cast.left), load(left + row), cast.right * load(right + row)));
        const bool close = (W - 1) * cast.pitch + 2 < kWindow<T>;
        (close ? add_column<true, T> : add_column<false, T>)(cast, both, tile.slices.size(),
                                                             pillar);
      });
    };
  };
  fill_volume(context, shape, cone, sinograms, volume, [](auto&, auto) {}, make_add);
}

// Only gradients need this direction, so it is plain.
template <class T>
void interpolate_cone_transposed(const TbContext& context, const TbImages& shape,
                                 const TbCone& cone, const T* volume, T* sinograms) {
  const int64_t shares = lesser(cone.scanner.views, context.threads);
  run_tasks(context, shares, [&](Tasks& tasks) {
    Pillars<T> tile(shape, {0, shape.slices});
    std::vector<T> column(cone.detector_rows + 1);
    for (int64_t task; tasks.take(task);) {
      const Span views = Span{0, cone.scanner.views}.part(task, shares);
      const Columns<T> columns(cone.scanner, views, {0, cone.detector_rows});
      for (int64_t number = 0; number < Pillars<T>::tiles(shape); ++number) {
        tile.read(number, volume);
        for (int64_t v = views.first; v < views.past; ++v) {
          for_each_cast(cone, v, tile, [&](const Cast<T> cast, const T* pillar) {
            std::fill_n(column.data(), cast.rows.size() + 1, T{});
            for (int64_t z = 0; z < shape.slices; ++z) {
              const T place = cast.place_of(T(z)), lower = (place - T(int64_t(place))) * pillar[z];
              column[int64_t(place)] += pillar[z] - lower, column[int64_t(place) + 1] += lower;
            }
            for (int side = 0; side < 2; ++side) {
              T* const rays = columns.at(v, cast.bin + side) + cast.rows.first;
              for (int64_t row = 0; row < cast.rows.size(); ++row)
                rays[row] += (side ? cast.right : cast.left) * column[row];
            }
          });
        }
      }
      for (int64_t v = views.first; v < views.past; ++v) columns.write(v, sinograms);
    }
  });
}

}  // namespace tb
