// A few SIMD vectors as one number, so that they share the loads of what multiplies them.
#pragma once

#include "kernels/cpu/simd.h"

namespace torchmlip::MLIP_TARGET {

template <class T, int Size>
struct Pack {
  static constexpr int kSize = Size;
  static constexpr int kNumbers = Size * kLanes<T>;

  Vector<T> parts[Size];

  // GCC would copy the struct in 16-byte pieces, and each later load of a whole vector would stall.
  Pack() = default;
  MLIP_INLINE Pack(const Pack& other) { *this = other; }
  MLIP_INLINE Pack& operator=(const Pack& other) {
    MLIP_UNROLL
    for (int p = 0; p < Size; ++p) parts[p] = other.parts[p];
    return *this;
  }

  template <class Make>
  static MLIP_INLINE Pack of(const Make& make) {
    Pack pack;
    MLIP_UNROLL
    for (int p = 0; p < Size; ++p) pack.parts[p] = make(p);
    return pack;
  }

  static MLIP_INLINE Pack at(const T* from) {
    return of([&](int p) { return load(from + p * kLanes<T>); });
  }
  template <bool IsDual>
  static MLIP_INLINE Number<Pack, IsDual> at(const Input<T>& from, int64_t index) {
    if constexpr (IsDual) {
      return {at(from.value + index), from.tangent ? at(from.tangent + index) : Pack{}};
    } else {
      return at(from.value + index);
    }
  }
  MLIP_INLINE void write(T* to) const {
    MLIP_UNROLL
    for (int p = 0; p < Size; ++p) store(to + p * kLanes<T>, parts[p]);
  }
  MLIP_INLINE void add_to(T* to) const { (at(to) + *this).write(to); }

  MLIP_INLINE Pack operator+(const Pack& other) const {
    return of([&](int p) { return parts[p] + other.parts[p]; });
  }
  MLIP_INLINE Pack operator+(T shift) const {
    return of([&](int p) { return parts[p] + shift; });
  }
  MLIP_INLINE Pack operator-(const Pack& other) const {
    return of([&](int p) { return parts[p] - other.parts[p]; });
  }
  friend MLIP_INLINE Pack operator/(T dividend, const Pack& pack) {
    return of([&](int p) { return dividend / pack.parts[p]; });
  }
  MLIP_INLINE Pack operator*(const Pack& other) const {
    return of([&](int p) { return parts[p] * other.parts[p]; });
  }
  MLIP_INLINE Pack operator*(const Vector<T>& factor) const {
    return of([&](int p) { return parts[p] * factor; });
  }
  MLIP_INLINE Pack operator*(T factor) const {
    return of([&](int p) { return parts[p] * factor; });
  }
  friend MLIP_INLINE Pack operator*(T factor, const Pack& pack) { return pack * factor; }
  MLIP_INLINE void operator+=(const Pack& other) {
    MLIP_UNROLL
    for (int p = 0; p < Size; ++p) parts[p] += other.parts[p];
  }
  // Adds all parts to one vector.
  friend MLIP_INLINE void operator+=(Vector<T>& sum, const Pack& pack) {
    MLIP_UNROLL
    for (int p = 0; p < Size; ++p) sum += pack.parts[p];
  }
};

}  // namespace torchmlip::MLIP_TARGET
