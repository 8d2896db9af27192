<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="eyam" name="Plague in Eyam, 1666" substanceUnits="item" extentUnits="item" timeUnits="month">
    <notes>
      <body xmlns="http://www.w3.org/1999/xhtml">
        <p>The plague in the village of Eyam, Derbyshire, in 1666, as a stochastic SIR epidemic. Time is in months.</p>
        <p>After G. F. Raggett (1982), A stochastic model of the Eyam plague, Journal of Applied Statistics 9, 212-225.</p>
      </body>
    </notes>
    <listOfUnitDefinitions>
      <unitDefinition id="month">
        <listOfUnits>
          <unit kind="second" exponent="1" scale="0" multiplier="2678400"/>
        </listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="village" spatialDimensions="3" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="S" name="susceptible" compartment="village" initialAmount="254" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="I" name="infected" compartment="village" initialAmount="7" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="R" name="removed" compartment="village" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="beta" value="0.0196" constant="true"/>
      <parameter id="gamma" value="3.204" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="infection" reversible="false">
        <listOfReactants>
          <speciesReference species="S" stoichiometry="1" constant="true"/>
          <speciesReference species="I" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="I" stoichiometry="2" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci>beta</ci>
              <ci>S</ci>
              <ci>I</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="removal" reversible="false">
        <listOfReactants>
          <speciesReference species="I" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="R" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci>gamma</ci>
              <ci>I</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
