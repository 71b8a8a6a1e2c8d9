// The steps by their type in a plan. A new one needs one line here.
#include "engine/steps/convolution.h"
#include "engine/steps/elementwise.h"
#include "engine/steps/exchange.h"
#include "engine/steps/linear.h"
#include "engine/steps/polynomial.h"
#include "engine/steps/results.h"
#include "engine/steps/short_range.h"

namespace torchmlip {
namespace {

template <class T, template <class> class Kind>
void add(Assembly<T>& assembly, const Json& fields) {
  assembly.template add<Kind<T>>(fields);
}

}  // namespace

template <class T>
void add_step(Assembly<T>& assembly, const Json& fields) {
  static const std::map<std::string, void (*)(Assembly<T>&, const Json&)> kinds = {
      {"handover", add<T, HandoverStep>},
      {"added_core", add<T, AddedCoreStep>},
      {"mean_binding", add<T, MeanBindingStep>},
      {"neighbor_cap", add<T, NeighborCapStep>},
      {"first_layer", add_first_layer<T>},
      {"convolution", add_convolution<T>},
      {"message", add_convolution<T>},
      {"linear", add<T, LinearStep>},
      {"polynomial", add<T, PolynomialStep>},
      {"embedding", add<T, ConstantStep>},
      {"constant", add<T, ConstantStep>},
      {"sum", add<T, SumStep>},
      {"activation", add<T, ActivationStep>},
      {"gate", add<T, ProductStep>},
      {"dot", add<T, ProductStep>},
      {"scale", add<T, ProductStep>},
      {"halo", add<T, HaloStep>},
      {"mean", add<T, MeanStep>},
      {"broadcast", add<T, BroadcastStep>},
      {"readout", add<T, ReadoutStep>},
      {"direct_forces", add<T, DirectForcesStep>},
      {"descriptor", add<T, DescriptorStep>},
      {"given", add<T, GivenStep>}};
  const auto kind = kinds.find(fields["type"].text());
  require(kind != kinds.end(), "this release knows no such step");
  kind->second(assembly, fields);
}

template void add_step(Assembly<float>&, const Json&);
template void add_step(Assembly<double>&, const Json&);

}  // namespace torchmlip
