// The C interface over the CUDA kernels.
#include "backproject.cuh"
#include "project.cuh"
#include "variation.cuh"

namespace {

const char* message(cudaError_t error) {
  if (error == cudaSuccess) return nullptr;
  cudaGetLastError();  // reported here, so the next call must not meet it again
  return cudaGetErrorString(error);
}

// Calls body with the arrays cast to their element type, on their device. The caller's device is
// current again afterwards.
template <class Body>
const char* dispatch(const TbContext* context, const void* in, void* out, Body body) {
  const int device = int(context->device);
  int previous = device;
  cudaError_t error = cudaGetDevice(&previous);
  if (error == cudaSuccess && previous != device) error = cudaSetDevice(device);
  if (error != cudaSuccess) return message(error);
  error = context->element_size == 4
              ? body(static_cast<const float*>(in), static_cast<float*>(out))
              : body(static_cast<const double*>(in), static_cast<double*>(out));
  const cudaError_t restored = previous != device ? cudaSetDevice(previous) : cudaSuccess;
  return message(error != cudaSuccess ? error : restored);
}

template <class T>
tb::LinearJob<T> job(const TbImages* shape, const TbScanner* scanner, const T* from, T* to) {
  return {*shape, *scanner, from, to};
}

}  // namespace

int64_t tb_interface_version() { return kTbInterfaceVersion; }

// This fails with no driver, with one that is too old, and on a GPU that the build does not cover.
const char* tb_probe() {
  cudaFuncAttributes attributes;
  return message(cudaFuncGetAttributes(&attributes, tb::project_kernel<float>));
}

const char* tb_project(const TbContext* context, const TbImages* shape, const TbScanner* scanner,
                       const void* images, void* sinograms) {
  return dispatch(context, images, sinograms, [&](auto in, auto out) {
    return tb::project(*context, job(shape, scanner, in, out));
  });
}

const char* tb_backproject(const TbContext* context, const TbImages* shape,
                           const TbScanner* scanner, const void* sinograms, void* images) {
  return dispatch(context, sinograms, images, [&](auto in, auto out) {
    return tb::backproject(*context, job(shape, scanner, in, out));
  });
}

const char* tb_variation_steps(const TbContext* context, const TbImages* shape, int64_t periodic,
                               int64_t steps, double mu, const void* images, void* scratch,
                               void* result) {
  return dispatch(context, images, result, [&](auto in, auto out) {
    const auto spare = static_cast<decltype(out)>(scratch);
    return tb::variation_steps(*context, *shape, periodic, steps, mu, in, spare, out);
  });
}
