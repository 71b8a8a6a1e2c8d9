// The directions of one atom's edges as a hop sees them. In the hop's frame, z is the cosine of the
// angle between the two, and the powers of w = x + iy carry the dihedral, so that no angle is ever
// formed. Each quantity is a *plane* in the scratch, with a number for each slot.
#pragma once

#include "kernels/atom_body.h"

namespace torchmlip::MLIP_TARGET {

template <class T, class Lanes>
class HopSide {
  MLIP_ATOM_TYPES;
  using Job = Hops<T>;

 public:
  // On the far side, w is stretched by 1 / sqrt(1 - softening z^2).
  MLIP_INLINE HopSide(const Job& job, Numbers planes, T softening)
      : job_(job), planes_(planes), softening_(softening) {}

  int64_t count = 0;  // of slots in use

  MLIP_INLINE void read(int64_t atom, int64_t used) {
    first_ = atom * job_.slots, count = used;
    A::sync();
    A::for_items(0, padded(count), [&](int64_t k) {
      MLIP_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        const int64_t place = (first_ + k) * job_.unit_stride + axis;
        plane(kUnit + axis).set(k, k < count ? A::scalar(job_.inputs[Job::kUnits], place) : S{});
      }
    });
    A::sync();
  }

  // With the derivatives of the Legendre polynomials up to the order `orders` - 1.
  MLIP_INLINE void turn_to(const S (&frame)[9], int orders) const {
    A::sync();
    A::for_each(count, [&](int64_t k) {
      const auto along = [&](int row) {
        return plane(kUnit).at(k) * frame[3 * row] + plane(kUnit + 1).at(k) * frame[3 * row + 1] +
               plane(kUnit + 2).at(k) * frame[3 * row + 2];
      };
      const N z = along(2), one = N{} + T(1);
      const N stretch = softening_ == 0 ? one : A::inverse_root(z * z * -softening_ + T(1));
      const N x = along(0) * stretch, y = along(1) * stretch;
      plane(kZ).store(k, z), plane(kStretch).store(k, stretch);
      N real = one, imaginary{};
      for (int m = 0; m < job_.degrees; ++m) {
        plane(kPowers + 2 * m).store(k, real), plane(kPowers + 2 * m + 1).store(k, imaginary);
        const N next = real * x - imaginary * y;
        imaginary = real * y + imaginary * x, real = next;
      }
      store_legendre(k, z, orders);
    });
    A::sync();
  }

  // The real (part 0) or imaginary part of w^m
  MLIP_INLINE S power(int64_t m, int64_t part, int64_t slot) const {
    return plane(kPowers + 2 * m + part)[slot];
  }
  // d^m P_l / dz^m, for l >= m
  MLIP_INLINE S legendre(int64_t m, int64_t l, int64_t slot) const {
    return plane(legendre_plane(m, l))[slot];
  }

  MLIP_INLINE void clear_gradients() const {
    A::for_each(count, [&](int64_t k) {
      MLIP_UNROLL
      for (int row = 0; row < 6; ++row) plane(kGradient + row).store(k, N{});
    });
    A::sync();
  }

  // By the stretched x and y, and by z.
  MLIP_INLINE void set_gradient(int64_t slot, const S& x, const S& y, const S& z) const {
    if (!A::is_first()) return;
    plane(kGradient).set(slot, x), plane(kGradient + 1).set(slot, y);
    plane(kGradient + 2).set(slot, z);
  }

  // Moves what was set to the gradients of the frame and of the directions.
  MLIP_INLINE void pull_back(const S (&frame)[9], T* grad_frame) const {
    Sum sums[9] = {};
    A::sync();
    A::for_each(count, [&](int64_t k) {
      if (softening_ != 0 && job_.degrees > 1) unstretch(k);
      const N given[3] = {plane(kGradient).at(k), plane(kGradient + 1).at(k),
                          plane(kGradient + 2).at(k)};
      MLIP_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        MLIP_UNROLL
        for (int row = 0; row < 3; ++row)
          sums[3 * row + axis] += given[row] * plane(kUnit + axis).at(k);
        plane(kGradUnit + axis)
            .add(k,
                 given[0] * frame[axis] + given[1] * frame[3 + axis] + given[2] * frame[6 + axis]);
        plane(kGradient + axis).store(k, N{});
      }
    });
    MLIP_UNROLL
    for (int k = 0; k < 9; ++k) A::add_scalar(grad_frame + k, A::total(sums[k]));
  }

  MLIP_INLINE void hand_over(T* grad_units) const {
    A::for_items(0, count, [&](int64_t k) {
      MLIP_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        A::add_item(grad_units + (first_ + k) * job_.unit_stride + axis,
                    result_of(plane(kGradUnit + axis)[k]));
      }
    });
  }

 private:
  enum {
    kUnit = 0,
    kZ = 3,
    kStretch,
    kGradient,
    kGradUnit = kGradient + 3,
    kPowers = kGradUnit + 3
  };

  // All planes of one block of slots lie together, so that they are a constant distance apart.
  struct Plane {
    Numbers first;
    int64_t planes;

    MLIP_INLINE int64_t place(int64_t slot) const {
      return (slot & -kChannelBlock) * planes + (slot & (kChannelBlock - 1));
    }
    MLIP_INLINE S operator[](int64_t slot) const { return first[place(slot)]; }
    MLIP_INLINE N at(int64_t slot) const { return first.at(place(slot)); }
    MLIP_INLINE void set(int64_t slot, const S& x) const { first.set(place(slot), x); }
    MLIP_INLINE void store(int64_t slot, const N& x) const { first.store(place(slot), x); }
    MLIP_INLINE void add(int64_t slot, const N& x) const { first.add(place(slot), x); }
  };

  MLIP_INLINE Plane plane(int64_t index) const {
    return {planes_ + index * kChannelBlock, job_.side_planes()};
  }
  MLIP_INLINE int64_t legendre_plane(int64_t m, int64_t l) const {
    return kPowers + (2 + m) * job_.degrees + l;
  }

  MLIP_INLINE void store_legendre(int64_t k, const N& z, int orders) const {
    T diagonal = 1;  // (2m - 1)!!
    MLIP_UNROLL
    for (int m = 0; m < kMostDegrees; ++m) {
      N value = N{} + diagonal, below{};
      diagonal *= T(2 * m + 1);
      MLIP_UNROLL
      for (int l = m; l < kMostDegrees; ++l) {
        if (m >= orders || l >= job_.degrees) break;
        plane(legendre_plane(m, l)).store(k, value);
        const N above =
            value * z * (T(2 * l + 1) / T(l + 1 - m)) + below * (T(-l - m) / T(l + 1 - m));
        below = value, value = above;
      }
    }
  }

  MLIP_INLINE void unstretch(int64_t k) const {
    const N stretch = plane(kStretch).at(k), x = plane(kGradient).at(k),
            y = plane(kGradient + 1).at(k);
    const N outward = x * plane(kPowers + 2).at(k) + y * plane(kPowers + 3).at(k);
    plane(kGradient).store(k, x * stretch), plane(kGradient + 1).store(k, y * stretch);
    plane(kGradient + 2).add(k, outward * stretch * stretch * plane(kZ).at(k) * softening_);
  }

  const Job& job_;
  const Numbers planes_;
  const T softening_;
  int64_t first_ = 0;  // slot
};

}  // namespace torchmlip::MLIP_TARGET
