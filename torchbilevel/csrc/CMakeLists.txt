# One shared library for each instruction set, from one source. Separate libraries keep the linker
# from handing an AVX-512 copy of an inline function to code that must run anywhere.
# The CUDA kernels are not built here: torchbilevel/core/gpu compiles them on first use.
cmake_minimum_required(VERSION 3.24)
project(torchbilevel LANGUAGES NONE)
include(CheckLanguage)

check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler was found: torchbilevel will use its slow pure-torch path.")
  return()
endif()
enable_language(CXX)

function(add_cpu_core name)
  add_library(${name} MODULE cpu/library.cpp)
  set_target_properties(${name} PROPERTIES
    PREFIX "core_" SUFFIX ".so" CXX_STANDARD 17
    CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  install(TARGETS ${name} LIBRARY DESTINATION torchbilevel/core/lib)
  if(NOT CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
    # Multiply-adds are fused only where the source says so, so that a slice gets the same bits
    # alone and in a batch. The other two flags let loops with sqrt and floor vectorise.
    target_compile_options(${name} PRIVATE
      -ffp-contract=off -fno-math-errno -fno-trapping-math ${ARGN})
  endif()
endfunction()

add_cpu_core(portable)
if(CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
    add_cpu_core(avx2 -DTB_AVX2 -mavx2 -mfma -mtune=skylake)
    add_cpu_core(avx512 -DTB_AVX512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma
                 -mtune=skylake-avx512 -mprefer-vector-width=512)
  elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64|ARM64")
    add_cpu_core(neon -DTB_NEON)
  endif()
endif()
